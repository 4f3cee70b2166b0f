"""Seeded fuzzing of the plan reader and the table readers: `python -m tests.campaigns.fuzz [--seconds N] [--seed S]`.

A damaged input may be read or refused, but never raises anything else and never hangs. An undamaged export of a
random table may be refused as ambiguous, but what is read must be exactly that table.
"""

import argparse
import bz2
import contextlib
import csv
import datetime as dt
import gzip
import io
import itertools
import json
import lzma
import random
import signal
import sys
import tempfile
import time
import traceback
import zipfile
from collections import Counter
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.cli.init.drafting import draft_plan
from reconciliation.cli.running import check_plan
from reconciliation.errors import Refused
from reconciliation.plan import GRAINS, Time, load_plan
from reconciliation.sources.periods.spellings import parse_periods
from tests.sources.reading import read, workbook
from tests.sources.writers import WORKBOOKS, zipped

HANG_SECONDS = 30

PLAN = """\
name: retail
value: units
weighting: relative
epsilon: 1
tables:
  fine: &fine {path: fine.csv, importance: 1, lower: 0, upper: null, ignore: [note], exclude: {group: [Total]}}
  coarse:
    path: coarse.csv
    importance: 1000
    rename: {qty: units}
    encoding: utf-8
    delimiter: ","
    decimal: "."
agree:
  - {tables: [fine, coarse], by: [group, month], unmatched: skip}
lookups:
  - {path: catalog.csv, key: sku}
overrides:
  - {table: coarse, where: {group: Toys, month: 2027-03}, total: 12, snapshots: {from: 2026-12-21}}
time: {zone: Europe/Berlin, day_first: true, date: [day]}
validation: {coherence: 1e-8}
"""
FINE = [
    ["group", "sku", "month", "units"],
    ["Toys", "a", "2027-03", 1.5],
    ["Toys", "b", "2027-03", 1200],
    ["Pool", "c", "2027-04", 0],
]
WIDE = [["group", "sku", "2027-03", "2027-04", "Total"], ["Toys", "a", 1.5, 2, 3.5], ["Pool", "c", 3, 4, 7]]
TOKENS = [
    *(bytes([byte]) for byte in b",;\t|\"'\n\r\0 #-.:[]{}&*!<>/=%\\09e\xff\xc3\x1a"),
    *b"nan inf 1e999 1e308 null ~ true units Total sep=; *fine <<: !!binary {snapshot} 9999-12-31".split(),
    *("\ufeff".encode(), "é".encode(), "٣".encode(), "²".encode(), b"\\ud800", b"9" * 400, b"[" * 600, b"\n\n"),
]
DATES = [
    *("2027-03-01", "01/02/2027", "1.2.27", "Mar 1, 2027", "20270301", "2027-W53", "Q1 2027", "Mar-27", "2027"),
    *("2027-03-01T23:30:00Z", "3/1/2027 11:30 PM +01:00", "Mon, 1 Mar 2027", "46447"),
]
LABELS = [
    "NA",
    "None",
    "007",
    "7",
    "Crème",
    "a,b",
    "a;b",
    '12" pipe',
    "two\nlines",
    "#1",
    "1.5",
    "units",
    "x y",
    "Note: a",
    "-",
    "--- ",
    "sku",
]


def mutated(rng, data):
    """Replace a few short stretches by nothing, noise, a copy or a token, and now and then cut the end off."""
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 1, 2, 4, 10])):
        start = rng.randrange(len(data) + 1)
        end = start + rng.choice([0, 1, 1, 3, 20])
        other = rng.randrange(len(data) + 1)
        data[start:end] = rng.choice([b"", rng.randbytes(1), data[other : other + 20], *rng.choices(TOKENS, k=3)])
    return bytes(data[: rng.randrange(len(data) + 1)] if rng.random() < 0.05 else data)


def flipped(rng, data):
    """Change a few bytes and keep the length, so that the offsets in a binary format still hold."""
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 3])):
        data[rng.randrange(len(data))] = rng.randrange(256)
    return bytes(data)


def as_text(rows, delimiter=",", **dialect):
    text = io.StringIO(newline="")
    csv.writer(text, delimiter=delimiter, **dialect).writerows(rows)
    return text.getvalue()


def plan_reader(rng, folder):
    (folder / "plan.yaml").write_bytes(mutated(rng, PLAN.encode()))
    load_plan(folder / "plan.yaml").identity()


def use(rng, folder, name, content, rows):
    """Take a file through `reconcile init`, and through everything that comes before solving."""
    (folder / name).write_bytes(content)
    name = name.partition("/")[0]
    (folder / "coarse.csv").write_text("group,units\nToys,1000\nPool,5\n")
    with contextlib.suppress(Refused):
        guessed = draft_plan([str(folder / name)], str(folder / "first.yaml"))
        (folder / "first.yaml").write_text(guessed)
        try:
            load_plan(folder / "first.yaml")
        except Refused as refusal:
            raise AssertionError(f"init wrote a plan that is refused: {refusal}") from None
    wide = ", wide: month" if rows is WIDE else ""
    (folder / "plan.yaml").write_text(f"tables:\n  fine: {{path: {name}{wide}}}\n  coarse: {{path: coarse.csv}}\n")
    check_plan(str(folder / "plan.yaml"))


def text_reader(rng, folder):
    rows = rng.choice([FINE, WIDE])
    text = as_text(rows, rng.choice(",;\t"), quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    content = text.encode(rng.choice(["utf-8"] * 5 + ["utf-8-sig", "utf-16", "utf-16-be"]))
    use(rng, folder, "fine.csv", mutated(rng, gzip.compress(content, mtime=0) if rng.random() < 0.1 else content), rows)


def workbook_reader(rng, folder):
    rows = rng.choice([FINE, WIDE])
    content = workbook([[dt.date(2027, 3, 1) if cell == "2027-03" else cell for cell in row] for row in rows])
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(buffer, "w") as target:
        victim = rng.choice([None, rng.choice(source.namelist()), *["xl/worksheets/sheet1.xml"] * 4])
        for name in source.namelist():
            member = source.read(name)
            if name == victim and rng.random() < 0.5:
                member = mutated(rng, member)
            elif name == victim:  # still well-formed, so that it gets past the XML parser
                old = rng.choice([b"1200", b"1.5", b"Toys", b"units", b"A2", b"C3", b't="n"', b's="1"', b'r="2"'])
                new = rng.choice(
                    [b"1e999", b"-1", b"nan", b"ZZZ9", b"9" * 400, b"A1", b't="e"', b't="b"', b's="99"', b""]
                )
                member = member.replace(old, new, 1)
            target.writestr(zipfile.ZipInfo(name), member)
    use(rng, folder, "fine.xlsx", buffer.getvalue() if victim else mutated(rng, buffer.getvalue()), rows)


def other_workbook_reader(rng, folder):
    rows = rng.choice([FINE, WIDE])
    kind = rng.choice(["xls", "xlsb", "ods"])
    content = WORKBOOKS[kind](rows, [(1, 2, 0, 0)])
    if kind == "xls":
        content = flipped(rng, content)
    else:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        victim = rng.choice([*members, *[max(members, key=lambda name: len(members[name]))] * 4])
        content = zipped(members | {victim: rng.choice([mutated, flipped])(rng, members[victim])})
    use(rng, folder, f"fine.{kind}", content, rows)


def typed_reader(rng, folder):
    rows = rng.choice([FINE, WIDE])
    kind = rng.choice(["parquet", "parquet", "arrow", "arrows"])
    buffer = io.BytesIO()
    table = pa.table({name: cells for name, *cells in zip(*rows)})
    if rows is FINE and rng.random() < 0.5:
        table = table.set_column(2, "month", pa.array(pd.PeriodIndex(table["month"].to_pylist(), freq="M")))
    if kind == "parquet":
        pq.write_table(table, buffer, compression=rng.choice(["none", "snappy"]), store_schema=rng.random() < 0.5)
    else:
        options = pa.ipc.IpcWriteOptions(compression=rng.choice([None, "lz4"]))
        with (pa.ipc.new_file if kind == "arrow" else pa.ipc.new_stream)(
            buffer, table.schema, options=options
        ) as writer:
            writer.write_table(table)
    content = flipped(rng, buffer.getvalue())
    use(rng, folder, f"fine.{kind}", content if rng.random() < 0.9 else mutated(rng, content), rows)


def archive_reader(rng, folder):
    packers = [bz2.compress, lzma.compress, pa.Codec("zstd").compress, pa.Codec("lz4").compress]
    pack = rng.choice([*packers, *[lambda text: zipped({"fine.csv": text})] * 3])
    use(rng, folder, "fine", rng.choice([mutated, flipped])(rng, bytes(pack(as_text(FINE).encode()))), FINE)


def folder_reader(rng, folder):
    part = {"path": "0000_part_00", "partitionValues": {}, "size": 1, "modificationTime": 0, "dataChange": True}
    fields = [{"name": name, "type": "string", "nullable": True, "metadata": {}} for name in FINE[0]]
    described = {
        "id": "a",
        "format": {"provider": "parquet", "options": {}},
        "partitionColumns": [],
        "configuration": {},
    }
    actions = [
        {"protocol": {"minReaderVersion": 1, "minWriterVersion": 2}},
        {"metaData": described | {"schemaString": json.dumps({"type": "struct", "fields": fields})}},
        {"add": part},
    ]
    logs = {
        f"_delta_log/{0:020}.json": actions,
        "manifest": [
            {"entries": [{"url": "s3://exports/0000_part_00", "meta": {"content_length": len(as_text(FINE))}}]}
        ],
        "_committed_1": [{"added": ["0000_part_00"], "removed": ["old"]}],
    }
    name = rng.choice(list(logs))
    (folder / "fine" / name).parent.mkdir(parents=True)
    (folder / "fine" / name).write_bytes(mutated(rng, "\n".join(map(json.dumps, logs[name])).encode()))
    use(rng, folder, "fine/0000_part_00", as_text(FINE).encode(), FINE)


def pivot_reader(rng, folder):
    content = rng.choice(
        [
            "Sum of units,,2027,,2027 Total\ngroup,sku,Mar,Apr,\nToys,a,1,2,3\n,b,,4,4\n"
            "Toys Total,,1,6,7\nPool,c,3,4,7\n",
            "Row Labels,2027-03,2027-04\nToys,1,6\na,1,2\nb,,4\nPool,3,4\nc,3,4\nGrand Total,4,10\n",
            ",month,2027-03,2027-04\ngroup,sku,,\nToys,a,1,2\nPool,c,3,4\n",
        ]
    )
    use(rng, folder, "fine.csv", mutated(rng, content.encode()), WIDE)


def date_reader(rng, folder):
    labels = {mutated(rng, rng.choice(DATES).encode()).decode(errors="ignore") for _ in range(rng.choice([1, 2]))}
    time = Time(zone=rng.choice([None, "Pacific/Auckland"]), week_named_by=rng.choice(["first", "last"]))
    parse_periods(sorted(labels), rng.choice(GRAINS), time, "dates")


def faithful_export(rng, folder):
    """Export a random table in a random dialect, and check that exactly that table is read."""
    delimiter = rng.choice(",;\t|")
    marks = rng.choice([".,", ". ", ",.", ", ", ".'"])
    places = rng.choice([0, 1, 2, 3])
    grouping = rng.choice(["", ","])
    count = rng.choice([1, 2, 5])
    table = {name: rng.choices(LABELS, k=count) for name in rng.sample(["group", "sku"], rng.choice([1, 2]))}
    table["units"] = [round(rng.uniform(-1, 9) * 10 ** rng.randrange(7), places) for _ in range(count)]
    spelt = [f"{value:{grouping}.{places}f}".translate(str.maketrans(".,", marks)) for value in table["units"]]
    names = rng.sample(list(table), len(table))
    rows = [names, *zip(*((table | {"units": spelt})[name] for name in names))]
    rows = [*rng.choice([[], [["Forecast"], []]]), *rows, *rng.choice([[], [[], ["Source: planning"]]])]
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    text = as_text(rows, delimiter, quoting=quoting, lineterminator=rng.choice(["\n", "\r\n"]))
    # The one documented assumption: without other evidence, `1.234` between commas is a decimal.
    decimal = "," if delimiter == "," and marks == ",." and not places else None
    columns = read(folder, text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])), decimal=decimal)
    for name in table.keys() - {"units"}:
        table[name] = [label if quoting == csv.QUOTE_ALL else label.strip() for label in table[name]]
    assert columns == table, f"{text!r} was read as {columns}"


TARGETS = [
    plan_reader,
    text_reader,
    workbook_reader,
    other_workbook_reader,
    typed_reader,
    archive_reader,
    folder_reader,
    pivot_reader,
    date_reader,
    faithful_export,
]


class Hang(BaseException):
    """Not an Exception, so that no reader can turn it into a refusal."""


def _hang(*_):
    raise Hang


def attempt(seed):
    """Try one input, and return its target's name and `read` or `refused`. Raises on any other outcome."""
    target = TARGETS[seed % len(TARGETS)]
    previous = signal.signal(signal.SIGALRM, _hang)
    signal.alarm(HANG_SECONDS)
    try:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            target(random.Random(seed), Path(folder))
        return target.__name__, "read"
    except Refused:
        return target.__name__, "refused"
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    outcomes = Counter()
    failures = {}
    deadline = time.monotonic() + options.seconds
    for seed in itertools.count(options.seed):
        try:
            outcomes[attempt(seed)] += 1
        except (Exception, Hang) as error:
            outcomes[TARGETS[seed % len(TARGETS)].__name__, "FAILED"] += 1
            place = traceback.extract_tb(error.__traceback__)[-1]
            failures.setdefault((place.filename, place.lineno), f"seed {seed}: {traceback.format_exc(-4)}")
        if time.monotonic() > deadline:
            break
    print(*failures.values(), sep="\n")
    for (target, outcome), count in sorted(outcomes.items()):
        print(f"{target:22} {outcome:8} {count:7,}")
    print(f"{outcomes.total():,} inputs, seeds {options.seed} to {seed}")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
