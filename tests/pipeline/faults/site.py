"""Deliveries and an output folder, local or on S3, and what must hold there after any fault."""

import io
import json
import logging
import multiprocessing
import os
import threading
import uuid
from contextlib import contextmanager
from dataclasses import dataclass

import boto3
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from reconciliation.release.store import Release
from reconciliation.storage import locate
from reconciliation.storage.s3 import use_client
from tests.pipeline.faults import child
from tests.support.cloud import Cloud

OLD, NEW, NEWER = "2027-01-04", "2027-01-11", "2027-01-18"
GROUPS, MONTHS, SKUS = ["Toys", "Pool", "Garden", "Books"], ["2027-02", "2027-03"], 1500
THREADS = 2
PLAN = f"""
weighting: absolute
compute: {{threads: {THREADS}}}
tables:
  sku: {{path: "in/{{snapshot}}/sku"}}
  group: {{path: "in/{{snapshot}}/group.csv", importance: 1000}}
  month: {{path: "in/{{snapshot}}/month.parquet", importance: 1000}}
"""

_processes = multiprocessing.get_context("forkserver")
_processes.set_forkserver_preload(["tests.pipeline.faults.child"])


@contextmanager
def loopback_s3():
    with pytest.MonkeyPatch.context() as patch:
        cloud = Cloud()
        logging.getLogger("werkzeug").setLevel(logging.CRITICAL)  # an upload that a kill cuts short is expected
        for name, value in cloud.environment.items():
            patch.setenv(name, value)
        threading.Thread(target=cloud.server.serve_forever, daemon=True).start()
        cloud.s3 = boto3.Session().client("s3", endpoint_url=cloud.url)
        use_client(cloud.s3)
        try:
            yield cloud
        finally:
            use_client(None)
            cloud.server.shutdown()


def parquet(columns):
    buffer = io.BytesIO()
    pq.write_table(pa.table(columns), buffer)
    return buffer.getvalue()


def sku_part(group, seed):
    units = np.random.default_rng(seed).lognormal(0, 1, SKUS * len(MONTHS))
    skus = [f"{group}-{number}" for number in range(SKUS)]
    return parquet(
        {"group": [group] * len(units), "sku": skus * len(MONTHS), "month": np.repeat(MONTHS, SKUS), "units": units}
    )


@dataclass
class Outcome:
    status: int
    text: str
    work: list[str]

    def did(self, kind):
        return [entry for entry in self.work if entry.split()[0] == kind]


class Running:
    def __init__(self, args, folder, faults):
        folder.mkdir()
        self._output, self._journal = folder / "output", folder / "journal"
        environment = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
        self.process = _processes.Process(
            target=child.main, args=(args, environment, self._output, self._journal, faults)
        )
        self.process.start()

    def wait(self):
        self.process.join(180)
        if self.process.is_alive():
            self.process.kill()
            raise AssertionError(f"The command hangs:\n{self._output.read_text()}")
        outcome = Outcome(self.process.exitcode, self._output.read_text(), self._journal.read_text().splitlines())
        assert "Traceback" not in outcome.text, outcome.text
        return outcome


class Site:
    def __init__(self, root, scratch):
        self.root, self.out, self.scratch = locate(root), locate(root) / "out", scratch
        scratch.mkdir(parents=True, exist_ok=True)
        (self.root / "plan.yaml").write(PLAN.encode())

    def deliver(self, snapshot):
        """The coarse teams expect far less than the fine one, so that many rows end at zero."""
        folder, day = self.root / "in" / snapshot, int(snapshot[-2:])
        for number, group in enumerate(GROUPS):
            (folder / f"sku/{group}.parquet").write(sku_part(group, 100 * day + number))
        rows = "".join(f"{group},{month},{SKUS // 2 + day}\n" for group in GROUPS for month in MONTHS)
        (folder / "group.csv").write(f"group,month,units\n{rows}".encode())
        (folder / "month.parquet").write(parquet({"month": MONTHS, "units": [2.0 * SKUS, 2.2 * SKUS]}))
        return folder

    def start(self, args, *faults):
        return Running([str(arg) for arg in args], self.scratch / f"process-{uuid.uuid4().hex}", faults)

    def start_run(self, snapshot, *faults):
        return self.start(["run", self.root / "plan.yaml", "--out", self.out, "--snapshot", snapshot], *faults)

    def run(self, snapshot, *faults):
        return self.start_run(snapshot, *faults).wait()

    def finish(self, snapshot, *faults):
        outcome = self.run(snapshot, *faults)
        assert outcome.status == 0, outcome.text
        assert self.current().manifest.snapshot == snapshot
        return outcome

    def run_folder(self, snapshot):
        [name] = [name for name in (self.out / "runs").children() if name.startswith(snapshot)]
        return self.out / "runs" / name

    def current(self):
        """The release that latest.json names, which must be whole, valid and coherent."""
        release = Release(self.out / json.loads((self.out / "latest.json").read())["release"])
        assert release.faults() == []
        assert all(check.passed for check in release.manifest.checks)
        fine, coarse = values(release, "sku"), values(release, "group")
        assert fine.min() >= 0
        np.testing.assert_allclose(np.sort(fine.reshape(-1, SKUS).sum(axis=1)), np.sort(coarse), rtol=1e-8)
        return release

    def published(self):
        return self.current().manifest.snapshot


def values(release, table):
    parts = [locate(entry.url).read() for entry in (release.folder / "tables" / table).files()]
    return np.concatenate([pq.ParquetFile(pa.BufferReader(part)).read(["units"])[0].to_numpy() for part in parts])


def assert_resumed(stage, first, second):
    """The second run repeats nothing but what was under way in `stage` when the first one stopped."""
    repeated = [entry for entry in second.work if entry in first.work and entry != "checkpoint"]
    if stage == "solve" and first.did("write"):
        kind, most = "write", 2 * THREADS + 1  # parts that were written, but not yet recorded
        assert all(entry in first.work[-most:] for entry in repeated), (first.work, second.work)
    else:
        kind, most = stage, 1
    assert len(repeated) <= most and all(entry.split()[0] == kind for entry in repeated), (first.work, second.work)
