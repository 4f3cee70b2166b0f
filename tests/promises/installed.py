"""The released versions, installed from git, and what the tests of each one share."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from benchmarks import harness
from scripts.local_airflow import LocalAirflow
from tests.support import cli, manifest, released

HERE = Path(__file__).parent


def said(*command, **options):
    return subprocess.check_output(list(map(str, command)), text=True, cwd=HERE, **options)


def installed(version):
    """Give the `reconcile` command of a released version."""
    harness.WORK.mkdir(exist_ok=True)
    (command,) = harness.released(version)
    assert version in said(command.with_name("python"), "-c", "import reconciliation as r; print(r.__version__)")
    return command


def assert_same_answers(old, program, out, findings):
    then = json.loads(said(old.with_name("python"), program, out))
    now = json.loads(said(sys.executable, program, out))
    assert then.keys() == now.keys() and len(then) == findings
    for name, values in then.items():
        expected = [pytest.approx(value, rel=1e-6) if isinstance(value, float) else value for value in values]
        assert now[name] == expected, name


def public_names(old, shop, scratch):
    """Give the public names of the old version, and those of today's."""
    # The old packages' folder alone, since Airflow is installed only beside today's.
    packages = scratch / "packages"
    packages.mkdir()
    for name in ("reconciliation", "reconciliation_airflow"):
        (packages / name).symlink_to(next(old.parents[1].glob(f"lib/*/site-packages/{name}")))
    environment = LocalAirflow(scratch / "airflow", shop / "plan.yaml", shop / "out").environment
    then = said(old.with_name("python"), "surface.py", "engine")
    then += said(sys.executable, "surface.py", "airflow", env=environment | {"PYTHONPATH": str(packages)})
    now = "".join(said(sys.executable, "surface.py", part, env=environment) for part in ("engine", "airflow"))
    return [{line for line in printed.splitlines() if line.startswith("has ")} for printed in (then, now)]


def assert_same_numbers(then, now):
    """Compare the current releases of two output folders."""
    assert cli("explain", then, next(iter(manifest(then)["tables"])))[0] == 0
    for table in manifest(then)["tables"]:
        pd.testing.assert_frame_equal(released(now, table), released(then, table), rtol=1e-6, atol=1e-6)
