"""Settings for a process that is the command's own. Importing the package changes none of them."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

_STAGES = ("run", "check", "pull", "constraints", "solve", "validate")


class _WithoutPandas:
    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def _spare_pyarrow_pandas() -> None:
    """pyarrow tries once to import pandas, only to ask whether a list is a Series. That outlasts a small run."""
    import pyarrow as pa

    sys.meta_path.insert(0, finder := _WithoutPandas())
    try:
        pa.array([])
    finally:
        sys.meta_path.remove(finder)


def _spare_scipy_tools() -> None:
    """SciPy copies all of NumPy's names, and so would import its Fortran wrapper and its test helpers."""
    import numpy as np

    unwanted = [name for name in ("f2py", "testing") if name not in vars(np)]
    vars(np).update(dict.fromkeys(unwanted))
    try:
        import scipy.sparse  # noqa: F401
    finally:
        for name in unwanted:
            if vars(np)[name] is None:
                del vars(np)[name]


def tune_process(arguments: Sequence[str]) -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, and the passes have their own
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # the search for them opens every installed package
    gc.set_threshold(300_000)  # imports make many objects, and next to no garbage
    atexit.register(gc.freeze)  # nor is any worth looking for at the end
    command = arguments[0] if arguments and "--help" not in arguments else None
    if command in _STAGES:
        _spare_pyarrow_pandas()
    if command in (*_STAGES, "backtest", "tune"):
        _spare_scipy_tools()
