"""Requests and bytes of a run on S3, counted at moto's server on loopback."""

import subprocess
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.harness import RECONCILE, sample
from reconciliation.release.store import Store
from reconciliation.storage import locate
from tests.pipeline.faults.site import loopback_s3

STAGES = ("pull", "constraints", "solve", "validate", "publish")


def uploaded(cloud, folder, is_shuffled):
    """Shuffled rows are in no order that proves their keys unique, so the check for duplicates has work."""
    root = locate(cloud.bucket())
    for path in filter(Path.is_file, folder.rglob("*")):
        with (root / str(path.relative_to(folder))).writing() as draft:
            if is_shuffled and path.suffix == ".parquet":
                rows = pq.read_table(path)
                pq.write_table(rows.take(np.random.default_rng(0).permutation(len(rows))), draft)
            else:
                draft.write_bytes(path.read_bytes())
    return root


def reconcile(*arguments):
    return subprocess.check_output([RECONCILE, *map(str, arguments)], text=True).strip()


def in_one_process(root, out):
    reconcile("run", root / "plan.yaml", "--out", out)


def by_stage(root, out):
    run = reconcile("start", root / "plan.yaml", "--out", out)
    for stage in STAGES:
        reconcile(stage, run)


def s3():
    print("\n## S3\n")
    print("| rows | run | input MB | release MB | requests | read | written |\n|---|---|---:|---:|---:|---:|---:|")
    with loopback_s3() as cloud:
        for rows, is_shuffled in ((4_000_000, False), (20_000_000, False), (10_000_000, True), (40_000_000, True)):
            root = uploaded(cloud, sample(rows), is_shuffled)
            given = sum(entry.size for entry in (root / "snapshots").files())
            for work in (in_one_process, by_stage):
                cloud.calm()
                work(root, out := root / work.__name__)
                traffic = cloud.traffic.copy()
                released = sum(entry.size for entry in Store(out).current().folder.files())
                cells = [f"{rows:,}{', shuffled' * is_shuffled}", work.__name__.replace("_", " ")]
                cells += [f"{given / 1e6:.0f}", f"{released / 1e6:.0f}", f"{traffic['requests']:,}"]
                cells += [f"{traffic['read'] / given:.2f}×", f"{traffic['written'] / released:.2f}×"]
                print("|", " | ".join(cells), "|", flush=True)
                out.delete()
            root.delete()
