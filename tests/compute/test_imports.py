"""What importing the package may do."""

import re
import subprocess
import sys
from pathlib import Path

import reconciliation
from tests.support import write_plan
from tests.support.tables import PAIR

PACKAGE = Path(reconciliation.__file__).parent


def printed_by(script, *arguments):
    return subprocess.check_output([sys.executable, "-c", script, *arguments], text=True).splitlines()[-1]


def test_a_kernel_serves_its_own_package_unless_it_is_a_shared_one():
    """The import linter does not see compiled modules."""
    uses = [
        (path.relative_to(PACKAGE).parts[0], package)
        for path in PACKAGE.rglob("*.p[yx]*")
        if path.suffix != ".pyc"
        for package in re.findall(r"from reconciliation\.(\w+)[\w.]*\._\w+ c?import", path.read_text())
    ]
    assert ("data", "compute") in uses
    assert [(user, home) for user, home in uses if home not in (user, "compute")] == []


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
import reconciliation.cli, reconciliation.api.frames, reconciliation.backtests.tune
print(settings() == before)
"""
    assert printed_by(script) == "True"
