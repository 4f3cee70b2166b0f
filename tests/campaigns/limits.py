"""Inputs at and past each limit of docs/formats.md, under a cap of 4 GiB: `make limits ARGS=NAME`.

The cap is once on the address space, and once on data. Each input must end in a release or a refusal,
and never in a crash or for want of memory.
"""

import gzip
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from openpyxl import Workbook

from reconciliation import limits
from reconciliation.limits import DEFAULT_LIMITS

CAP = 4 * 2**30
CAPS = {"address-space": resource.RLIMIT_AS, "data": resource.RLIMIT_DATA}
FINE, COARSE = "sku,group,week,units\n1,1,2027-01-04,3\n", "group,week,units\n1,2027-01-04,4\n"
PLAN = "tables:\n  fine: {path: %s}\n  coarse: {path: coarse.csv}\n"


def parquet(path, rows, columns):
    """`columns` makes a batch from its row numbers."""
    batches = (pa.table(columns(np.arange(start, min(start + 2**20, rows)))) for start in range(0, rows, 2**20))
    first = next(batches)
    with pq.ParquetWriter(path, first.schema, compression="zstd") as writer:
        writer.write_table(first)
        for batch in batches:
            writer.write_table(batch)


def text(folder, content, name="fine.csv"):
    (folder / name).write_text(content)
    return PLAN % name


def workbook(folder, cells, padding=0):
    book = Workbook()
    book.active.append(["sku", "group", "week", "units"])
    book.active.append([1, 1, "2027-01-04", 3])
    for place, value in cells.items():
        book.active[place] = value
    book.save(folder / "fine.xlsx")
    with zipfile.ZipFile(folder / "fine.xlsx", "a", zipfile.ZIP_DEFLATED) as archive, archive.open("pad", "w") as pad:
        for _ in range(padding >> 20):
            pad.write(bytes(2**20))
    return PLAN % "fine.xlsx"


def packed(folder):
    with gzip.open(folder / "fine.csv.gz", "wt", 6) as file:
        file.write(FINE)
        for _ in range(300):
            file.write("1,1,2027-01-04,3\n" * 65536)
    return PLAN % "fine.csv.gz"


def tied_by_row(folder, rows, dated, settings="all_zero: spread"):
    """By default the tables are kept from being merged."""
    week = {"week": np.datetime64("2027-01-04")} if dated else {}
    for name in ("a", "b"):
        parquet(
            folder / f"{name}.parquet",
            rows,
            lambda row: (
                {"sku": row, "units": row % 7 + 1.0} | {key: np.full(len(row), day) for key, day in week.items()}
            ),
        )
    return "tables: {a: {path: a.parquet}, b: {path: b.parquet}}\n" + settings


def crossed(folder, stores, skus, settings=""):
    parquet(
        folder / "a.parquet", stores * skus, lambda row: {"store": row // skus, "sku": row % skus, "units": row % 7}
    )
    parquet(folder / "b.parquet", stores, lambda row: {"store": row, "units": 0 * row + 3 * skus})
    parquet(folder / "c.parquet", skus, lambda row: {"sku": row, "units": 0 * row + 3 * stores})
    return "tables: {a: {path: a.parquet}, b: {path: b.parquet}, c: {path: c.parquet}}\n" + settings


def catalog(folder, keys):
    parquet(folder / "catalog.parquet", keys, lambda row: {"sku": row, "group": 0 * row + 1})
    return text(folder, "sku,week,units\n1,2027-01-04,3\n") + "lookups: [{path: catalog.parquet, key: sku}]"


def calendar(folder):
    parquet(
        folder / "days.parquet", DEFAULT_LIMITS.calendar_days + 1, lambda row: {"date": row.astype("datetime64[D]")}
    )
    return PLAN % "fine.csv" + "lookups: [{path: days.parquet, key: date}]"


def actuals(folder, rows):
    week = np.datetime64("2027-01-04")
    parquet(
        folder / "sales.parquet",
        rows,
        lambda row: {"sku": row, "group": 0 * row + 1, "week": np.full(len(row), week), "units": row % 7},
    )
    (folder / "2026-12-28").mkdir()
    (folder / "2026-12-28/fine.csv").write_text(FINE)
    return PLAN % '"{snapshot}/fine.csv"' + "actuals: {path: sales.parquet}"


def columns(folder):
    names = range(limits.COLUMNS + 1)
    return text(folder, "units," + ",".join(f"c{name}" for name in names[1:]) + "\n" + ",".join("1" for _ in names))


INPUTS = {
    "tables": lambda _: "tables:\n" + "".join(f"  t{n}: {{path: fine.csv}}\n" for n in range(limits.TABLES + 1)),
    "plan-bytes": lambda _: PLAN % "fine.csv" + "#" * limits.PLAN_BYTES,
    "plan-values": lambda _: "0: &0 [1]\n" + "".join(f"{n + 1}: &{n + 1} [{f'*{n},' * 9}]\n" for n in range(9)),
    "columns": columns,
    "line": lambda folder: text(folder, FINE + "x" * 2**28),
    "workbook-fits": lambda folder: workbook(folder, {}),
    "workbook-bytes": lambda folder: workbook(folder, {}, DEFAULT_LIMITS.workbook_unpacked_bytes),
    "workbook-cells": lambda folder: workbook(folder, {"CV600000": 1}),
    "workbook-memory": lambda folder: workbook(folder, {"XFD1048576": 1}),
    "pivot": lambda folder: text(folder, "group,sku,units\n1,a,1\n" + ",b,1\n" * 2**20).replace(
        ".csv}", ".csv, pivot: true}", 1
    ),
    "unpacked": packed,
    "magnitude": lambda folder: text(folder, FINE.replace(",3", ",1e31")),
    "classes": lambda folder: crossed(folder, 4500, 4500, "all_zero: spread"),
    "classes-memory": lambda folder: crossed(folder, 4000, 4000, "all_zero: spread"),
    "cells-fit": lambda folder: crossed(folder, 10_000, 20_000, "output: {whole_units: true}"),
    "series-fit": lambda folder: crossed(folder, 2000, 10_000, "weighting: square_root"),
    "margin-memory": lambda folder: crossed(folder, 4, 9_000_000),
    "series-memory": lambda folder: crossed(folder, 5000, 10_000, "weighting: square_root"),
    "constraints": lambda folder: tied_by_row(folder, DEFAULT_LIMITS.constraints + 1, False),
    "constraints-dated": lambda folder: tied_by_row(folder, DEFAULT_LIMITS.constraints + 1, True),
    "constraints-memory": lambda folder: tied_by_row(folder, 5_000_000, True),
    "constraints-fit": lambda folder: tied_by_row(folder, 3_000_000, True),
    "merged-fit": lambda folder: tied_by_row(folder, 100_000_000, True, "output: {whole_units: true}"),
    "catalog": lambda folder: catalog(folder, DEFAULT_LIMITS.catalog_keys + 1),
    "catalog-memory": lambda folder: catalog(folder, DEFAULT_LIMITS.catalog_keys),
    "calendar": calendar,
    "actuals": lambda folder: actuals(folder, DEFAULT_LIMITS.scored_actuals + 1),
    "actuals-memory": lambda folder: actuals(folder, DEFAULT_LIMITS.scored_actuals // 2),
}


def attempt(name):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        text(folder, FINE)
        text(folder, COARSE, "coarse.csv")
        (folder / "plan.yaml").write_text(INPUTS[name](folder))
        return min(run_capped(name, folder, kind) for kind in CAPS)


def run_capped(name, folder, kind):
    started, command = time.monotonic(), "backtest" if name.startswith("actuals") else "run"
    done = subprocess.run(
        [Path(sys.executable).with_name("reconcile"), command, folder / "plan.yaml", "--out", folder / kind],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(CAPS[kind], (CAP, CAP)),
    )
    said = " ".join((done.stderr if done.returncode else done.stdout + done.stderr).split())
    print(f"{name}, {kind}: status {done.returncode} in {time.monotonic() - started:.0f} s: {said[-230:]}", flush=True)
    return done.returncode in (0, 2) and "Traceback" not in said


if __name__ == "__main__":
    sys.exit(not all(list(map(attempt, sys.argv[1:] or INPUTS))))
