"""One delivered sheet, read once and written as typed Parquet."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from reconciliation.machine import available_cores
from reconciliation.plan import File, Plan, Quantities
from reconciliation.sources.parts import LABELS
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.body import Batch, Sheet
from reconciliation.sources.sheets.delimited import read_delimited
from reconciliation.sources.sheets.measures import typed
from reconciliation.sources.sheets.pivots import without_pivot_layout
from reconciliation.sources.sheets.wide import Wide
from reconciliation.sources.sheets.workbook import read_workbook
from reconciliation.sources.unpacking import Content
from reconciliation.sources.writer import fast_writer
from reconciliation.storage import Location
from reconciliation.text import counted, listed, shown

_GROUP_ROWS = 2**19
_GROUP_BYTES = 2**26


def _sheet(what: str, content: Content, file: File, roles: Roles | None, notes: list[str], threads: int = 1) -> Sheet:
    if content.format == "text":
        return read_delimited(what, content.blocks, file, roles, notes, threads)
    return read_workbook(what, content, file, roles, notes)


def preview(what: str, content: Content) -> tuple[Iterator[pa.Table], str | None]:
    """The rows as text, read without a plan; and their sheet, if a workbook has several tables."""
    sheet = _sheet(what, content, File(path="-", delimiter=None), None, [])
    return (batch.table for batch in _at_least_one(sheet)), sheet.title


def convert(what: str, content: Content, file: File, plan: Plan, target: Location) -> list[str]:
    """Write the file as Parquet, with numbers, flags and text. Returns notes on whatever was assumed or left out."""
    roles, notes = Roles(file, plan), list[str]()
    sheet = _sheet(what, content, file, roles, notes, plan.compute.threads or available_cores())
    wide = Wide(what, sheet.names, roles) if roles.wide else None
    batches = typed(what, sheet.names, _at_least_one(sheet), roles, file.decimal, sheet.point_is_usual)
    if isinstance(file, Quantities):
        batches = without_pivot_layout(what, sheet, batches, file, roles, notes)
    with target.writing() as draft:
        _write(_lengthened(what, batches, wide, notes) if wide else (batch.table for batch in batches), draft)
    return notes


def _no_rows(sheet: Sheet) -> Batch:
    return Batch(pa.schema([(name, pa.string()) for name in sheet.names]).empty_table(), np.arange(0))


def _at_least_one(sheet: Sheet) -> Iterator[Batch]:
    yield next(sheet.batches, None) or _no_rows(sheet)
    yield from sheet.batches


def _lengthened(what: str, batches: Iterator[Batch], wide: Wide, notes: list[str]) -> Iterator[pa.Table]:
    if wide.totals:
        notes.append(f"{what}: left out the totals in the column {listed(map(shown, wide.totals))}.")
    blanks = 0
    for batch in batches:
        wide.check(batch.table)
        blanks += sum(batch.table[name].null_count for name in wide.periods)
        # Labels repeat for every period, so a batch grows manyfold.
        growth = batch.table.drop_columns(wide.periods).nbytes * len(wide.periods)
        step = max(1, min(_GROUP_ROWS // len(wide.periods), len(batch.table) * _GROUP_BYTES // (growth + 1)))
        for start in range(0, max(len(batch.table), 1), step):
            yield wide.long(batch.table.slice(start, step))
    if blanks:
        notes.append(f"{what}: made no row for {counted(blanks, 'empty cell')} under its periods.")


def _write(tables: Iterator[pa.Table], path: Path) -> None:
    first, group = next(tables), []
    schema = pa.schema(field.with_type(pa.string()) if field.type == LABELS else field for field in first.schema)
    with fast_writer(path, schema, {field.name for field in schema if field.type == pa.string()}) as writer:
        for table in chain([first], tables, [None]):
            if table is not None:
                columns = [
                    column.dictionary_encode() if column.type == pa.string() else column for column in table.columns
                ]
                group.append(pa.table(columns, schema=writer.schema))
            rows, size = sum(map(len, group)), sum(one.get_total_buffer_size() for one in group)
            if rows and (table is None or rows >= _GROUP_ROWS or size >= _GROUP_BYTES):
                # With more than one dictionary in a row group, Parquet's writer would spell every label out.
                writer.write_table(pa.concat_tables(group).unify_dictionaries(), rows)
                group = []
