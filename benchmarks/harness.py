"""Runs each side in a process of its own, and prints the results as Markdown."""

import json
import math
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

import yaml

HERE = Path(__file__).parent
WORK = HERE.parent / ".bench"
RECONCILE = str(Path(sys.executable).with_name("reconcile"))
RELEASES = {"1.0.0": "3b083c3", "1.7.0": "e31bd1f"}
SNAPSHOT = "2026-12-21"
# A child's peak memory starts at its parent's, so a small process in between does the measuring.
_MEASURE = """
import os, subprocess, sys, time
started, child = time.perf_counter(), subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
main_thread = "nan"
if sys.platform == "linux":
    os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOWAIT)
    main_thread = int(open(f"/proc/{child.pid}/task/{child.pid}/schedstat").read().split()[0]) / 1e9
_, status, usage = os.wait4(child.pid, 0)
print(status, time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss, main_thread)
"""


@dataclass
class Result:
    seconds: float
    cpu_seconds: float
    peak_mib: float
    figures: dict = field(default_factory=dict)
    note: str = ""
    serial_share: float = math.nan  # of the processor time, on the main thread: all that is not spread over the cores

    def cells(self):
        figures = (self.figures.get(name) for name in ("objective", "residual_norm", "negative_norm"))
        shown = ("" if value is None else format(value, form) for value, form in zip(figures, (".10g", ".1e", ".2g")))
        return [f"{self.seconds:.2f}", f"{self.peak_mib:,.0f}", *shown, self.note]


def measure(*command):
    os.sync()  # so that no side pays for another's writes
    printed = subprocess.check_output([sys.executable, "-c", _MEASURE, *map(str, command)], text=True, cwd=HERE.parent)
    status, seconds, cpu_seconds, peak, main_thread = map(float, printed.split())
    peak_mib = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return Result(seconds, cpu_seconds, peak_mib, {}, "FAILED" if status else "", main_thread / cpu_seconds)


def median_of(times, attempt):
    return sorted((attempt() for _ in range(times)), key=lambda result: result.seconds)[times // 2]


def in_turn(times, attempts):
    """Each side's median. The sides take turns, so that a drift in the machine's speed falls on all alike."""
    rounds = [{name: attempt() for name, attempt in attempts.items()} for _ in range(times)]
    failed = [name for results in rounds for name, result in results.items() if result.note == "FAILED"]
    if failed:
        sys.exit(f"{failed[0]} failed.")
    return {name: median_of(times, iter([results[name] for results in rounds]).__next__) for name in attempts}


def cached(folder):
    """The folder, read once so that it is in the page cache."""
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb", buffering=0) as file:
            while file.read(2**22):
                pass
    return folder


def fresh(name):
    shutil.rmtree(WORK / name, ignore_errors=True)
    return WORK / name


def peer(script):
    """The command for a peer, in an environment that is made on first use."""
    python, uv = WORK / "peers/bin/python", Path(sys.executable).with_name("uv")
    wanted, ready = (HERE / "peers/requirements.txt").read_text(), WORK / "peers/ready"
    if not ready.exists() or ready.read_text() != wanted:
        subprocess.run([uv, "venv", "-q", "--clear", "--python", sys.executable, WORK / "peers"], check=True)
        subprocess.run(
            [uv, "pip", "install", "-q", "--python", python, "-r", HERE / "peers/requirements.txt"], check=True
        )
        ready.write_text(wanted)
    return python, HERE / "peers" / script


def released(version="1.0.0"):
    """The command of a release, installed from git on first use, with today's pinned dependencies."""
    folder = WORK / f"released-{version}"
    python, uv = folder / "bin/python", Path(sys.executable).with_name("uv")
    if not python.with_name("reconcile").exists():
        subprocess.run([uv, "venv", "-q", "--clear", "--python", sys.executable, folder], check=True)
        wanted = ["--constraint", HERE.parent / "requirements.txt", f"git+{HERE.parent.as_uri()}@{RELEASES[version]}"]
        subprocess.run([uv, "pip", "install", "-q", "--compile-bytecode", "--python", python, *wanted], check=True)
    return (python.with_name("reconcile"),)


def sample(rows, *options):
    folder = WORK / "-".join(["sample", str(rows), *map(str, options)])
    if not (folder / "ready").exists():
        started = time.perf_counter()
        command = [
            RECONCILE,
            "sample",
            folder,
            "--rows",
            rows,
            "--last-snapshot",
            SNAPSHOT,
            *(options or ["--no-actuals"]),
        ]
        subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)
        (folder / "ready").write_text(f"{time.perf_counter() - started:.0f}")
    return folder


def manifest_of(out):
    return json.loads((out / json.loads((out / "latest.json").read_text())["release"] / "manifest.json").read_text())


def run_plan(plan, command=(RECONCILE,)):
    """All five stages, from the start of the process. The release stays in WORK/out until the next run."""
    out = fresh("out")
    result = measure(*command, "run", plan, "--out", out)
    if not result.note:
        manifest = manifest_of(out)
        result.figures = manifest["figures"]
        cores = f"{result.cpu_seconds / result.seconds:.1f} cores, {result.serial_share:.0%} on one thread"
        result.note = f"{manifest['solver']['passes']} solver passes, {cores}"
    return result


def show(title, results, *conclusions):
    lines = [["", "seconds", "peak MiB", "objective", "‖Ay‖", "‖y₋‖", ""], ["---", *["---:"] * 5, "---"]]
    lines += [[name, *result.cells()] for name, result in results.items()]
    print(f"\n## {title}\n", *(f"| {' | '.join(cells)} |" for cells in lines), "", *conclusions, sep="\n", flush=True)


def variants(folder, plan, changes):
    """Write a plan once with each set of changes, and give the files by name."""
    for name, change in changes.items():
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(plan | change, sort_keys=False))
    return {name: cached(folder) / f"{name}.yaml" for name in changes}


def compare_plans(title, plans):
    """Run each three times, and show it against the first."""
    results = in_turn(3, {name: lambda plan=plan: run_plan(plan) for name, plan in plans.items()})
    first = next(iter(results.values()))
    for result in results.values():
        ratios = result.seconds / first.seconds, result.peak_mib / first.peak_mib
        result.note = "{:.2f}× the time, {:.2f}× the memory, ".format(*ratios) + result.note
    show(title, results)
