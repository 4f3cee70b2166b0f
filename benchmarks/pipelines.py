"""From files to files. The time is that of the whole process, with the input in the page cache where it fits."""

import json
import os
import re
import subprocess
import sys
import time

from benchmarks import inputs
from benchmarks.charts import note_speed
from benchmarks.harness import (
    RECONCILE,
    SNAPSHOT,
    WORK,
    cached,
    fresh,
    in_turn,
    manifest_of,
    measure,
    median_of,
    peer,
    released,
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


def _ours(folder, *command):
    return lambda: run_plan(cached(folder) / "plan.yaml", *command)


def _copy(folder):
    """The copy ends with its files in the page cache. Ours must be on the disk, so the wait for that is noted."""

    def attempt():
        result = measure(*peer("rewrite.py"), cached(folder) / "snapshots" / SNAPSHOT, fresh("theirs"))
        started = time.perf_counter()
        os.sync()
        result.figures["flushed_seconds"] = result.seconds + time.perf_counter() - started
        return result

    return attempt


def paper():
    folder, out = sample(20_000_000), fresh("theirs")
    before = [_ours(folder)() for _ in range(2)]
    theirs = measure(*peer("pandas_dykstra.py"), folder / "snapshots" / SNAPSHOT, out, DYKSTRA_CAP)
    ours = median_of(5, iter([*before, *(_ours(folder)() for _ in range(3))]).__next__)
    theirs.figures = json.loads((out / "figures.json").read_text())
    theirs.note = theirs.figures["status"]
    speed, memory = theirs.seconds / ours.seconds, theirs.peak_mib / ours.peak_mib
    ratios = f"{speed:.0f}× faster, in 1/{memory:.1f} of the memory."
    show(
        f"The paper's pipeline: {_size(WORK / 'out')}",
        {"reconcile run": ours, "pandas, scipy, Dykstra": theirs},
        ratios,
    )
    note_speed("paper", "20 M rows,\nfiles to files", ours, "the paper's pipeline", theirs)


def _against_the_copy(title, folder):
    results = in_turn(3, {"pyarrow, with our write settings": _copy(folder), "reconcile run": _ours(folder)})
    copy, ours = results.values()
    apart = manifest_of(WORK / "out")["blocks"][0]["apart"]
    ratio = f"{ours.seconds / copy.seconds:.2f}× the copy's time."
    flushed = copy.figures["flushed_seconds"]
    fair = f"{ours.seconds / flushed:.2f}× the {flushed:.1f} s until the copy is on the disk too."
    processor = f"{ours.cpu_seconds / copy.cpu_seconds:.2f}× its processor time."
    show(f"{title}: {_size(WORK / 'out')}, the first tie {apart:.0%} apart", results, ratio, fair, processor)
    fresh("theirs")
    return ours, copy


def rewrite():
    ours, copy = _against_the_copy("Reading and writing alone", sample(200_000_000))
    note_speed("rewrite", "200 M rows,\nfiles to files", ours, "pyarrow, only copying them", copy)


def teams():
    _against_the_copy("The same, on files as teams write them", inputs.teams_files(200_000_000))


def startup():
    imports = sys.executable, "-c", "import numpy, pyarrow.parquet, scipy.sparse"
    results = in_turn(11, {"reconcile run": _ours(inputs.three_rows()), "imports": lambda: measure(*imports)})
    ours, theirs = results.values()
    show("Three rows", results, f"{ours.seconds / theirs.seconds:.2f}× the time of `{imports[2]}`.")


def scaling():
    results = in_turn(3, {"20 million": _ours(sample(20_000_000)), "200 million": _ours(sample(200_000_000))})
    small, large = results.values()
    slower, memory = large.seconds / small.seconds, large.peak_mib / small.peak_mib
    show("Ten times the rows", results, f"{slower:.1f}× the time, {memory:.2f}× the memory.")


def tables():
    results = in_turn(3, {f"{count} tables": _ours(inputs.many_tables(count)) for count in (6, 60)})
    few, many = results.values()
    show("Ten times the tables, and so the rows", results, f"{many.seconds / few.seconds:.1f}× the time.")


def layouts():
    results = in_turn(3, {name: _ours(inputs.layout(name)) for name in inputs.LAYOUTS})
    for result in results.values():
        result.note = f"{result.seconds / results['friendly'].seconds:.2f}× friendly, {result.note}"
    show("Layouts of 40 million rows, with any duplicate check", results)


def catalog():
    folder = inputs.large_catalog()
    results = in_turn(1, {"reconcile run": _ours(folder), "version 1.0.0": _ours(folder, released())})
    ours, theirs = results.values()
    ratio = f"{theirs.seconds / ours.seconds:.1f}× faster."
    show("A catalog of 30 million text keys", results, ratio)


def full():
    """The paper's size. It needs 52 GB of disk, which it frees again."""
    folder = sample(PAPER_ROWS)
    try:
        (folder / "lean.yaml").write_text((folder / "plan.yaml").read_text() + "output: {base: false}\n")
        theirs, ours = run_plan(folder / "lean.yaml", released()), run_plan(folder / "lean.yaml")
        manifest = manifest_of(WORK / "out")
        stages = ", ".join(f"{stage} {seconds:.1f} s" for stage, seconds in manifest["timings"].items())
        checks = ", ".join(f"{check['name']} {check['value']:.2g}" for check in manifest["checks"])
        sizes = [
            sum(file["bytes"] for file in files) / 1e9
            for files in (sum(manifest["inputs"].values(), []), manifest["files"].values())
        ]
        report = manifest["files"]["report.html"]["bytes"] / 1e6
        disk = f"Input {sizes[0]:.1f} GB, release {sizes[1]:.1f} GB, report {report:.1f} MB."
        ratio = f"{theirs.seconds / ours.seconds:.1f}× faster."
        results = {"reconcile run": ours, "version 1.0.0": theirs}
        show(f"The paper's size: {_size(WORK / 'out')}", results, ratio, stages, checks, disk)
    finally:
        fresh("out"), fresh(folder.name)


def tuning():
    """Two snapshots: one to fit on, and one on which the winner is confirmed exactly."""
    plan = sample(20_000_000, "--snapshots", 2) / "plan.yaml"
    single = median_of(3, lambda: run_plan(plan))
    tuned = median_of(3, lambda: measure(RECONCILE, "tune", plan, "--no-weightings", "--out", fresh("out")))
    every = measure(RECONCILE, "tune", plan, "--out", fresh("out"))
    said = subprocess.check_output([RECONCILE, "tune", plan, "--no-weightings", "--out", fresh("out")], text=True)
    tuned.note = re.search(r"Tried \d+ candidates", said)[0]
    show(
        "Tuning on 20 million rows",
        {"reconcile run": single, "reconcile tune": tuned, "with every weighting": every},
        f"{tuned.seconds / single.seconds:.1f} single runs.",
    )
