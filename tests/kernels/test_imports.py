"""What importing the package may do."""

import datetime as dt
import re
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pytest

import reconciliation
from reconciliation.sample import write_sample
from tests.engine.tables import PAIR
from tests.support import manifest, write_plan

PACKAGE = Path(reconciliation.__file__).parent


def printed_by(script, *arguments):
    return subprocess.check_output([sys.executable, "-c", script, *arguments], text=True).splitlines()[-1]


def test_a_kernel_serves_its_own_package_unless_it_is_in_arrays():
    """The import linter does not see compiled modules."""
    uses = [
        (path.relative_to(PACKAGE).parts[0], package)
        for path in PACKAGE.rglob("*.p[yx]*")
        if path.suffix != ".pyc"
        for package in re.findall(r"from reconciliation\.(\w+)\._\w+ c?import", path.read_text())
    ]
    assert ("passes", "arrays") in uses
    assert [(user, home) for user, home in uses if home not in (user, "arrays")] == []


@pytest.mark.skipif(pa.runtime_info().simd_level not in ("avx2", "avx512"), reason="only one build runs here")
def test_both_builds_of_the_kernels_write_the_same_bytes(tmp_path, monkeypatch):
    script = """
import atexit
from reconciliation.cli import main
from reconciliation.passes import _validate
atexit.register(lambda: print("avx2" in _validate.__file__.split("/")))
main()
"""
    plan, found = write_sample(tmp_path / "in", 20_000, 1, last_snapshot=dt.date(2027, 3, 1)).url, {}
    for level in ("sse4_2", "avx2"):
        monkeypatch.setenv("ARROW_USER_SIMD_LEVEL", level)
        assert printed_by(script, "run", plan, "--out", tmp_path / level) == str(level == "avx2")
        written = manifest(tmp_path / level)
        found[level] = written["checks"], {name: one for name, one in written["files"].items() if "tables/" in name}
    assert found["sse4_2"] == found["avx2"] and found["avx2"][1]


def test_a_run_does_not_import_pandas_and_leaves_it_importable(tmp_path):
    script = """
import atexit, sys
from reconciliation.cli import main
atexit.register(lambda: print("pandas" in sys.modules, __import__("pandas").__name__))
main()
"""
    assert printed_by(script, "run", write_plan(tmp_path, PAIR), "--out", tmp_path / "out") == "False pandas"


def test_a_run_spares_numpys_tools_and_leaves_them_usable(tmp_path):
    script = """
import atexit, sys
from reconciliation.cli import main
atexit.register(lambda: print("numpy.f2py" in sys.modules, sys.modules["numpy"].testing.__name__))
main()
"""
    assert printed_by(script, "run", write_plan(tmp_path, PAIR), "--out", tmp_path / "out") == "False numpy.testing"


def test_importing_changes_no_setting_of_the_process():
    """glibc maps a large array afresh until it has seen a larger one freed, so that shows whether one was."""
    script = """
import ctypes, gc, os, numpy, pandas, pyarrow.parquet, scipy.sparse
def settings():
    mapped = None
    if mallinfo := getattr(ctypes.CDLL(None), "mallinfo", None):
        mallinfo.restype = type("Info", (ctypes.Structure,), {"_fields_": [("counts", ctypes.c_int * 10)]})
        before = mallinfo().counts[3]
        kept.append(numpy.empty(2**24, "uint8"))
        mapped = mallinfo().counts[3] > before
    return mapped, gc.get_threshold(), dict(os.environ), pyarrow.default_memory_pool().backend_name, numpy.geterr()
kept = []
before = settings()
import reconciliation.cli, reconciliation.api.frames, reconciliation.history.tune
print(settings() == before)
"""
    assert printed_by(script) == "True"
