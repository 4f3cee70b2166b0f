"""Tunes a process that runs nothing but the command. Importing the package changes none of these settings."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

_STAGES = ("run", "check", "pull", "constraints", "solve", "validate")


class _PandasBlocker:
    """An import hook under which pandas seems not to be installed."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def _keep_pyarrow_from_importing_pandas() -> None:
    """Let pyarrow's one try at importing pandas fail.

    It only wants to ask whether a list is a Series, and the import outlasts a small run.
    """
    import pyarrow as pa

    blocker = _PandasBlocker()
    sys.meta_path.insert(0, blocker)
    try:
        pa.array([])
    finally:
        sys.meta_path.remove(blocker)


def _import_scipy_without_numpy_tools() -> None:
    """Import SciPy with placeholders for NumPy's Fortran wrapper and test helpers.

    SciPy copies all of NumPy's names, and would otherwise import both.
    """
    import numpy as np

    numpy_names = vars(np)
    unwanted = [name for name in ("f2py", "testing") if name not in numpy_names]
    for name in unwanted:
        numpy_names[name] = None
    try:
        import scipy.sparse  # noqa: F401
    finally:
        for name in unwanted:
            if numpy_names[name] is None:
                del numpy_names[name]


def tune_process(arguments: Sequence[str]) -> None:
    """Make the process start and end quickly, for the command that these arguments name."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, and the passes have their own
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # the search for them opens every installed package
    gc.set_threshold(300_000)  # imports make many objects, and next to no garbage
    atexit.register(gc.freeze)  # nor is any worth looking for at the end
    if not arguments or "--help" in arguments:
        return
    command = arguments[0]
    if command in _STAGES:
        _keep_pyarrow_from_importing_pandas()
    if command in (*_STAGES, "backtest", "tune"):
        _import_scipy_without_numpy_tools()
