"""Dask's scheduler and workers as processes of their own, which share only S3 with the run."""

import os
import subprocess
import sys
from contextlib import contextmanager

import pytest
from distributed import Client

from reconciliation.compute import cluster
from reconciliation.errors import Refused
from reconciliation.limits import Limits
from tests.support import cli, write_plan
from tests.support.sites import Site, free_port, tables_of
from tests.support.tables import retail

pytestmark = pytest.mark.xdist_group("service")


@contextmanager
def dask(role, folder, *arguments):
    """With a folder of its own, from which it imports first."""
    folder.mkdir(exist_ok=True)
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments, *loopback]
    with subprocess.Popen(command, cwd=folder, env=os.environ | {"TMPDIR": str(folder)}) as process:
        try:
            yield
        finally:
            process.kill()


def test_a_cluster_needs_only_s3_and_one_version(cloud, tmp_path):
    limits = Limits(held_hashes=1000)
    site, address = Site(cloud.bucket()), f"tcp://127.0.0.1:{(port := free_port())}"
    local = site.reconcile(tmp_path / "local", limits)
    site.edit_plan(compute={"dask": address})
    worker = address, "--nthreads", "1", "--no-nanny"
    with (
        dask("scheduler", tmp_path / "scheduler", "--port", str(port)),
        dask("worker", tmp_path / "first", *worker),
        dask("worker", tmp_path / "second", *worker),
        Client(address, set_as_default=False, timeout=60) as client,
    ):
        client.wait_for_workers(2, 60)
        assert tables_of(site.reconcile(site.out, limits)) == tables_of(local)

        tables = retail(0, skus=1000)
        tables["sku"] = tables["sku"].iloc[[*range(len(tables["sku"])), 5]].sample(frac=1, random_state=0)
        for path in write_plan(tmp_path / "twice", tables, compute={"dask": address}).parent.iterdir():
            (site.sample / "twice" / path.name).write(path.read_bytes())
        assert "1 duplicate key" in cli("run", site.sample / "twice/plan.yaml", "--out", site.out, limits=limits)[1]

        (older := tmp_path / "older/reconciliation").mkdir(parents=True)
        (older / "__init__.py").touch()
        (older / "version.py").write_text('__version__ = "1.0.0"')
        with dask("worker", older.parent, *worker):
            client.wait_for_workers(3, 60)
            status, said = cli("run", site.plan, "--out", site.sample / "again")
        assert status == 2 and "has 1.0.0" in said and said.count("The worker at") == 1


def test_a_scheduler_without_the_package_is_named(tmp_path):
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    (tmp_path / "bare").mkdir()
    (tmp_path / "bare/reconciliation.py").write_text("raise ModuleNotFoundError(__name__)")
    with (
        dask("scheduler", tmp_path / "bare", "--port", str(port)),
        dask("worker", tmp_path / "worker", address, "--nthreads", "1", "--no-nanny"),
    ):
        plan = write_plan(tmp_path / "plan", retail(0), compute={"dask": address})
        status, said = cli("run", plan, "--out", tmp_path / "out")
    assert status == 2 and "The scheduler has none" in said and "The worker at" not in said


def test_a_worker_that_joins_later_is_checked_too(monkeypatch):
    item = cluster._Opaque(1)
    assert item.run_kernel(max, cluster._Opaque(2)) == 2
    monkeypatch.setattr(cluster, "__version__", "1.0.0")
    with pytest.raises(Refused, match="joined later has 1.0.0"):
        item.run_kernel(max, item)


def test_dask_and_spot_together_are_refused(cloud, tmp_path):
    plan = write_plan(tmp_path, {"a": "units\n1\n"}, compute={"dask": "tcp://127.0.0.1:9", "spot": cloud.spot()})
    status, said = cli("check", plan)
    assert status == 2 and "both `dask` and `spot`" in said
