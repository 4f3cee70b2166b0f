"""From files to files. The time is that of the whole process, with the input in the page cache where it fits."""

import json
import pickle
import re
import shutil
import subprocess
import sys
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.harness import (
    RECONCILE,
    SNAPSHOT,
    WORK,
    fresh,
    manifest_of,
    measure,
    median_of,
    peer,
    run_plan,
    sample,
    show,
)

PAPER_ROWS = 4_185_173_500
DYKSTRA_CAP = 500


def _size(out):
    manifest = manifest_of(out)
    rows, clipped = (sum(table[name] for table in manifest["tables"].values()) for name in ("rows", "at_bound"))
    return (
        f"{rows:,} rows, {manifest['blocks'][-1]['stop']:,} constraints, {clipped / rows:.1%} of rows clipped to zero"
    )


def _ours(rows, *options):
    plan = sample(rows, *options) / "plan.yaml"
    return median_of(3, lambda: run_plan(plan))


def paper():
    ours, out = _ours(20_000_000), fresh("theirs")
    theirs = measure(*peer("pandas_dykstra.py"), sample(20_000_000) / "snapshots" / SNAPSHOT, out, DYKSTRA_CAP)
    theirs.figures = json.loads((out / "figures.json").read_text())
    theirs.note = theirs.figures["status"]
    speed, memory = theirs.seconds / ours.seconds, theirs.peak_mib / ours.peak_mib
    ratios = f"{speed:.0f}× faster (target 30×), in 1/{memory:.1f} of the memory (target 1/10)."
    show(
        f"The paper's pipeline: {_size(WORK / 'out')}",
        {"reconcile run": ours, "pandas, scipy, Dykstra": theirs},
        ratios,
    )


def rewrite():
    ours, snapshot = _ours(100_000_000), sample(100_000_000) / "snapshots" / SNAPSHOT
    theirs = {
        f"pyarrow, {form}": median_of(
            3, lambda form=form: measure(*peer("rewrite.py"), snapshot, fresh("theirs"), form)
        )
        for form in ("tuned", "default")
    }
    ratios = (
        f"{ours.seconds / result.seconds:.2f}× the time of {name} (target 2.5×)." for name, result in theirs.items()
    )
    show(f"Reading and writing alone: {_size(WORK / 'out')}", {"reconcile run": ours, **theirs}, *ratios)


def scaling():
    small, large = _ours(20_000_000), _ours(200_000_000)
    time, memory = large.seconds / small.seconds, large.peak_mib / small.peak_mib
    ratios = f"{time:.1f}× the time (target 11×), {memory:.2f}× the memory (target 1.5×)."
    show("Ten times the rows", {"20 million": small, "200 million": large}, ratios)


def _write_layout(name, table, folder):
    """With pyarrow's default encodings, as a team would."""
    folder.mkdir(parents=True)
    if name == "shuffled rows":
        table = table.take(np.random.default_rng(0).permutation(len(table)))
    rows = {"one huge file": len(table), "2,000 small files": -(-len(table) // 2000)}.get(name, 2**22)
    for number, start in enumerate(range(0, len(table), rows)):
        part = table.slice(start, rows)
        for at in (0, 1):
            part = part.set_column(at, part.field(at).name, part.column(at).cast(pa.string()))
        if name == "text SKU ids":
            part = part.set_column(2, "sku", pc.binary_join_element_wise("SKU", part["sku"].cast(pa.string()), "-"))
        pq.write_table(part, folder / f"part-{number:05}.parquet")
    (folder / "_SUCCESS").touch()


def layouts():
    """The friendly layout is sorted, with whole-number ids, in files of four million rows."""
    source, results, checks = sample(40_000_000), {}, {}
    table = pq.read_table(source / "snapshots" / SNAPSHOT / "weekly_sku", read_dictionary=["family", "group"])
    table = table.unify_dictionaries().combine_chunks()
    for name in ("friendly", "shuffled rows", "text SKU ids", "one huge file", "2,000 small files"):
        copy = shutil.copytree(source, fresh("layout"), ignore=shutil.ignore_patterns("weekly_sku"))
        _write_layout(name, table, copy / "snapshots" / SNAPSHOT / "weekly_sku")
        results[name] = run_plan(copy / "plan.yaml", (sys.executable, "-m", "benchmarks.ours"))
        checks[name] = float((WORK / "duplicates.seconds").read_text())
    for name, result in results.items():
        ratio = (result.seconds - checks[name]) / results["friendly"].seconds
        result.note = f"{ratio:.2f}× friendly, apart from {checks[name]:.1f} s of duplicate check"
    show("Layouts of 40 million rows (target 2×)", results)


def catalog():
    """Thirty million SKUs that get their group from a lookup."""
    folder, random = fresh("layout"), np.random.default_rng(0)
    for name in ("catalog", "sku"):
        (folder / name).mkdir(parents=True)
    totals = np.zeros(200)
    for number in range(30):
        ids = pc.binary_join_element_wise("SKU", pa.array(np.arange(10**6) + (100 + number) * 10**6).cast("string"), "")
        groups, units = random.integers(200, size=len(ids)), random.lognormal(0, 1, len(ids))
        totals += np.bincount(groups, units)
        pq.write_table(pa.table({"sku": ids, "group": groups}), folder / f"catalog/{number:02}.parquet")
        pq.write_table(pa.table({"sku": ids, "units": units}), folder / f"sku/{number:02}.parquet")
    pq.write_table(pa.table({"group": np.arange(200), "units": totals * 0.9}), folder / "group.parquet")
    tables = "tables: {sku: {path: sku}, group: {path: group.parquet, importance: 1e6}}"
    (folder / "plan.yaml").write_text(f"{tables}\nlookups: [{{path: catalog, key: sku}}]")
    show("A catalog of 30 million text keys", {"reconcile run": run_plan(folder / "plan.yaml")})


def dask():
    """What a pass sends back is its results, pickled."""
    from reconciliation.compute.workers import Workers
    from reconciliation.pipeline import runs, stages
    from reconciliation.plan import load_plan

    sent, parts, plain_map = Counter(), Counter(), Workers.map

    def counting_map(self, label, work, shared, items):
        for result in plain_map(self, label, work, shared, items):
            sent[label] += len(pickle.dumps(result))
            parts[label] += 1
            yield result

    Workers.map = counting_map
    stages.run_all(runs.open_run(load_plan(sample(200_000_000) / "plan.yaml"), fresh("out"), None))
    Workers.map = plain_map
    print(
        "\n## Bytes that a pass over 200 million rows sends back\n\n| pass | parts | kB in all |\n| --- | ---: | ---: |"
    )
    print(
        *(f"| {label} | {parts[label]} | {sent[label] / 1000:,.0f} |" for label in sent if "weekly_sku" in label),
        sep="\n",
    )


def full():
    """The paper's size. It needs 52 GB of disk, which it frees again."""
    folder = sample(PAPER_ROWS)
    try:
        (folder / "lean.yaml").write_text((folder / "plan.yaml").read_text() + "output: {base: false}\n")
        result = run_plan(folder / "lean.yaml")
        manifest = manifest_of(WORK / "out")
        stages = ", ".join(f"{stage} {seconds:.1f} s" for stage, seconds in manifest["timings"].items())
        checks = ", ".join(f"{check['name']} {check['value']:.2g}" for check in manifest["checks"])
        sizes = [
            sum(file["bytes"] for file in files) / 1e9
            for files in (sum(manifest["inputs"].values(), []), manifest["files"].values())
        ]
        report = manifest["files"]["report.html"]["bytes"] / 1e6
        disk = f"Input {sizes[0]:.1f} GB, release {sizes[1]:.1f} GB, report {report:.1f} MB."
        show(f"The paper's size: {_size(WORK / 'out')}", {"reconcile run": result}, stages, checks, disk)
    finally:
        fresh("out"), fresh(folder.name)


def tuning():
    """Two snapshots: one to fit on, and one on which the winner is confirmed exactly."""
    plan = sample(20_000_000, "--snapshots", 2) / "plan.yaml"
    single = median_of(3, lambda: run_plan(plan))
    tuned = median_of(3, lambda: measure(RECONCILE, "tune", plan, "--out", fresh("out")))
    said = subprocess.check_output([RECONCILE, "tune", plan, "--out", fresh("out")], text=True)
    tuned.note = re.search(r"Tried \d+ candidates", said)[0]
    show(
        "Tuning on 20 million rows",
        {"reconcile run": single, "reconcile tune": tuned},
        f"{tuned.seconds / single.seconds:.1f} single runs (target 5).",
    )
