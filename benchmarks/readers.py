"""Pulling one file, against the library that parses it. The time is that of the call, without imports.

Ours also fingerprints the file, checks its layout and writes it as Parquet.
"""

import sys

from benchmarks import inputs
from benchmarks.harness import WORK, cached, fresh, in_turn, measure, peer, show


def _timed(*command):
    result = measure(*command, WORK / "seconds")
    if not result.note:
        result.note, result.seconds = f"{result.seconds:.2f} s with imports", float((WORK / "seconds").read_text())
    return result


def _against(library, name, rows):
    folder = cached(inputs.export(name, rows))
    attempts = {
        library: lambda: _timed(*peer("read.py"), folder / name),
        "reconcile pull": lambda: _timed(sys.executable, "-m", "benchmarks.pull", folder / "plan.yaml", fresh("out")),
    }
    theirs, ours = (results := in_turn(7, attempts)).values()
    show(f"{name}: {rows:,} rows", results, f"{ours.seconds / theirs.seconds:.2f}× its time.")


def workbook():
    _against("calamine", "sku.xlsx", 300_000)


def csv():
    _against("pyarrow, on both cores", "sku.csv", 5_000_000)
