"""The same passes on a real cluster of worker processes, on loopback."""

import os
import signal
from contextlib import contextmanager

import pytest
from distributed import LocalCluster

from reconciliation.compute.progress import progress_display
from reconciliation.limits import Limits
from tests.support import cli, planning, released, write_plan
from tests.support.histories import LEVELS, Shop
from tests.support.tables import retail


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    ) as started:
        yield started


def plan_with_many_parts(folder, **settings):
    tables = retail(0, skus=3000)
    plan = write_plan(folder, tables, {"group": {"importance": 1e4}}, **settings)
    tables["sku"].sample(frac=1, random_state=0).to_parquet(folder / "sku.parquet", row_group_size=700)
    return plan


@pytest.mark.parametrize("killed_in", [None, "Refining sku", "Writing sku"])
def test_a_cluster_gives_the_same_answer_as_threads(tmp_path, cluster, killed_in):
    limits = Limits(part_rows=700, uncached_rows=700, fine_bins=100)
    plan = plan_with_many_parts(tmp_path / "threads")
    assert cli("run", plan, "--out", tmp_path / "threads/out", limits=limits)[0] == 0
    cluster.wait_for_workers(2)
    victims = [next(iter(cluster.workers.values())).pid] if killed_in else []

    @contextmanager
    def kill_after_the_first_part(label, _):
        yield lambda: victims and label.startswith(killed_in) and os.kill(victims.pop(), signal.SIGKILL)

    token, tasks_before = progress_display.set(kill_after_the_first_part), cluster.scheduler.n_tasks
    plan = plan_with_many_parts(tmp_path / "dask", compute={"dask": cluster.scheduler_address})
    status, said = cli("run", plan, "--out", tmp_path / "dask/out", limits=limits)
    progress_display.reset(token)
    assert (status, victims) == (0, []), said
    assert cluster.scheduler.n_tasks - tasks_before > 4 * 17
    assert released(tmp_path / "dask/out", "sku").equals(released(tmp_path / "threads/out", "sku"))


def test_a_cluster_plans_as_threads_do(tmp_path, cluster):
    limits = Limits(part_rows=50, uncached_rows=50, kept_rows=50)
    cluster.wait_for_workers(2)
    world, dask = planning.with_everything(), {"dask": cluster.scheduler_address}
    status, said, values = planning.solved(world, tmp_path / "dask", limits, compute=dask)
    assert status == 0, said
    assert values.tobytes() == planning.solved(world, tmp_path / "threads", limits)[2].tobytes()


def test_a_cluster_learns_as_threads_do(tmp_path, cluster):
    shop, output = Shop(tmp_path, 5), {"quantiles": LEVELS}
    assert shop.run(out="dask", output=output, compute={"dask": cluster.scheduler_address}).equals(
        shop.run(output=output)
    )
