"""One delivered sheet, read once and written as typed Parquet."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.plan import File, Plan
from reconciliation.storage import Entry, Location, locate
from reconciliation.tables.sheets.body import Batch, Sheet
from reconciliation.tables.sheets.delimited import read_delimited
from reconciliation.tables.sheets.roles import Roles
from reconciliation.tables.sheets.values import Numbers, Place, typed_flags
from reconciliation.tables.sheets.wide import Wide
from reconciliation.tables.sheets.workbook import read_workbook
from reconciliation.text import listed, shown

_TEXT = (".csv", ".tsv", ".txt")
_WORKBOOK = (".xlsx", ".xlsm")
_GROUP_ROWS = 500_000
_GROUP_BYTES = 2**26


def is_sheet(name: str) -> bool:
    return name.lower().removesuffix(".gz").endswith(_TEXT) or is_workbook(name)


def is_workbook(name: str) -> bool:
    return name.lower().endswith(_WORKBOOK)


@contextmanager
def _opened(what: str, entry: Entry, file: File, roles: Roles | None, notes: list[str]) -> Iterator[Sheet]:
    read = read_workbook if is_workbook(entry.url) else read_delimited
    with locate(entry.url).open(entry) as source:
        yield read(what, source, entry.size, file, roles, notes)


def preview(entry: Entry) -> tuple[pa.Table, str | None]:
    """The first rows as text, read without a plan; and their sheet, if a workbook has several tables."""
    with _opened(entry.url, entry, File(path=entry.url, delimiter=None), None, []) as sheet:
        return next(sheet.batches, _no_rows(sheet)).table, sheet.title


def convert(what: str, entry: Entry, file: File, plan: Plan, target: Location) -> list[str]:
    """Write the file as Parquet, with numbers, flags and text. Returns notes on whatever was assumed or left out."""
    what = f"{what} ({locate(entry.url).name})"
    roles = Roles(file, plan)
    notes: list[str] = []
    with _opened(what, entry, file, roles, notes) as sheet, target.writing() as draft:
        batches = _at_least_one(sheet)
        if roles.wide:
            batches = _lengthened(what, batches, Wide(what, sheet.names, roles), notes)
        _write(_typed(what, batches, roles, file.decimal, sheet.point_is_usual), draft)
    return notes


def _no_rows(sheet: Sheet) -> Batch:
    return Batch(pa.schema([(name, pa.string()) for name in sheet.names]).empty_table(), np.arange(0))


def _at_least_one(sheet: Sheet) -> Iterator[Batch]:
    yield next(sheet.batches, None) or _no_rows(sheet)
    yield from sheet.batches


def _lengthened(what: str, batches: Iterator[Batch], wide: Wide, notes: list[str]) -> Iterator[Batch]:
    if wide.totals:
        notes.append(f"{what}: left out the totals in the column {listed(map(shown, wide.totals))}.")
    for batch in batches:
        wide.check(batch.table)
        # Labels repeat for every period, so a batch grows manyfold.
        growth = batch.table.drop_columns(wide.periods).nbytes * len(wide.periods)
        step = max(1, min(_GROUP_ROWS // len(wide.periods), len(batch.table) * _GROUP_BYTES // (growth + 1)))
        for start in range(0, max(len(batch.table), 1), step):
            lines = np.repeat(batch.lines[start : start + step], len(wide.periods))
            yield Batch(wide.long(batch.table.slice(start, step)), lines)


def _place(batch: Batch) -> Place:
    return lambda row: f" on line {batch.lines[row]:,}"


def _typed(
    what: str, batches: Iterator[Batch], roles: Roles, decimal: str | None, point_is_usual: bool
) -> Iterator[pa.Table]:
    numbers: dict[str, Numbers] = {}

    def studied() -> Iterator[tuple[Batch, bool]]:
        for batch in batches:
            for name in filter(roles.is_number, batch.table.column_names):
                numbers.setdefault(name, Numbers(what, name, decimal)).study(batch.table[name], _place(batch))
            yield batch, any(column.doubt for column in numbers.values())
        for column in numbers.values():
            column.settle(point_is_usual)

    for batch in _once_certain(studied()):
        columns = dict(zip(batch.table.column_names, batch.table.columns))
        for name, texts in columns.items():
            if name in numbers:
                columns[name] = numbers[name].read(texts, _place(batch))
            elif roles.is_flag(name):
                columns[name] = typed_flags(what, name, texts, _place(batch))
        yield pa.table(columns)


def _once_certain(batches: Iterator[tuple[Batch, bool]]) -> Iterator[Batch]:
    """The batches in order. Those marked as in doubt wait on disk, until one comes that is not, or the end."""
    with tempfile.TemporaryFile() as spool:
        sizes: list[int] = []

        def waiting() -> Iterator[Batch]:
            spool.seek(0)
            while sizes:
                table = pa.ipc.open_stream(spool.read(sizes.pop(0))).read_all()
                yield Batch(table.remove_column(0), table.column(0).to_numpy())
            spool.seek(0)

        for batch, in_doubt in batches:
            if in_doubt:
                table, buffer = batch.table.add_column(0, "", pa.array(batch.lines)), pa.BufferOutputStream()
                with pa.ipc.new_stream(buffer, table.schema) as writer:
                    writer.write_table(table)
                sizes.append(spool.write(buffer.getvalue()))
            else:
                yield from waiting()
                yield batch
        yield from waiting()


def _write(tables: Iterator[pa.Table], path: Path) -> None:
    group = next(tables)
    labels = [field.name for field in group.schema if field.type == pa.string()]
    with pq.ParquetWriter(path, group.schema, use_dictionary=labels, write_statistics=False) as writer:
        for table in tables:
            group = pa.concat_tables([group, table])
            while len(group) >= _GROUP_ROWS or group.nbytes >= _GROUP_BYTES:
                writer.write_table(group.slice(0, _GROUP_ROWS))
                group = group.slice(_GROUP_ROWS) if len(group) > _GROUP_ROWS else group.schema.empty_table()
        if len(group):
            writer.write_table(group)
