"""A sample and an output folder, as a test sets them up and reads them back."""

import datetime as dt
import io
import socket

import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from reconciliation.cli.sample import write_sample
from reconciliation.limits import DEFAULT_LIMITS
from reconciliation.pipeline.runs import open_run
from reconciliation.pipeline.stages import run_all
from reconciliation.plan import load_plan
from reconciliation.release.store import Store
from reconciliation.storage import locate

SNAPSHOT = dt.date(2025, 9, 1)
WEEK = dt.timedelta(weeks=1)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Site:
    def __init__(self, root, snapshots=1, last_snapshot=SNAPSHOT, rows=10_000, out="out"):
        self.sample, self.out = locate(root) / "sample", locate(root) / out
        self.plan = self.sample / "plan.yaml"
        write_sample(self.sample.url, rows=rows, snapshots=snapshots, seed=1, last_snapshot=last_snapshot)
        self.store = Store(self.out)

    def keep_tables(self, *names):
        """Each table costs a DAG run two tasks."""
        plan = yaml.safe_load(self.plan.read())
        self.edit_plan(tables=None, agree=None)
        self.edit_plan(tables={name: plan["tables"][name] for name in names})
        return self

    def reconcile(self, out, limits=DEFAULT_LIMITS):
        """The release of a local solve."""
        run_all(open_run(load_plan(self.plan), out, None, limits=limits))
        return Store(out).current()

    def edit_plan(self, **sections):
        plan = yaml.safe_load(self.plan.read())
        self.plan.write(yaml.safe_dump(_merged(plan, sections), sort_keys=False).encode())


def _merged(old, new):
    if not isinstance(old, dict) or not isinstance(new, dict):
        return new
    return old | {key: _merged(old.get(key), value) for key, value in new.items()}


def tables_of(release):
    folder = release.folder / "tables"
    return {
        name: pa.concat_tables(pq.read_table(io.BytesIO(locate(part.url).read())) for part in (folder / name).files())
        for name in folder.children()
    }
