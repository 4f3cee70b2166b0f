"""Reads one delivered sheet, once, and writes it as typed Parquet."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.machine import available_cores
from reconciliation.plan import File, Plan, Quantities
from reconciliation.plan.files import OVERRIDE_PLACE
from reconciliation.sources.parts import with_plain_text
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.body import Batch, Sheet
from reconciliation.sources.sheets.delimited import read_delimited
from reconciliation.sources.sheets.measures import typed_batches
from reconciliation.sources.sheets.pivots import without_pivot_layout
from reconciliation.sources.sheets.wide import Wide
from reconciliation.sources.sheets.workbook import read_workbook
from reconciliation.sources.unpacking import Content
from reconciliation.sources.writer import fast_writer
from reconciliation.storage import Location
from reconciliation.text import counted, listed, shown

# A row group is written once it has reached either size.
_GROUP_ROWS = 2**19
_GROUP_BYTES = 2**26


def convert(what: str, content: Content, file: File, plan: Plan, target: Location) -> list[str]:
    """Write the file as Parquet, with numbers, flags and text. Return notes on whatever was assumed or left out."""
    roles = Roles(file, plan)
    notes: list[str] = []  # the readers add to this as the rows go by
    sheet = _read_sheet(what, content, file, roles, notes, plan.compute.threads or available_cores())
    wide = Wide(what, sheet.names, roles) if roles.stacked_under else None
    batches = typed_batches(what, sheet.names, _at_least_one_batch(sheet), roles, file.decimal, sheet.point_is_usual)
    if isinstance(file, Quantities):
        batches = without_pivot_layout(what, sheet, batches, file, roles, notes)
    if roles.has_overrides:
        batches = (_with_places(batch, content, file) for batch in batches)
    tables = _long_tables(what, batches, wide, notes) if wide else (batch.table for batch in batches)
    with target.writing() as draft:
        _write(tables, draft)
    return notes


def preview(what: str, content: Content) -> dict[str, Iterator[pa.Table]]:
    """Read the rows as text, without a plan. Of a workbook, this gives each sheet that could be a table, by title."""
    file = File(path="-", delimiter=None)
    if content.format == "text":
        sheets = {"": read_delimited(what, content, file, roles=None, notes=[], threads=1)}
    else:
        sheets = read_workbook(what, content, file, roles=None, notes=[])
    return {title: (batch.table for batch in _at_least_one_batch(sheet)) for title, sheet in sheets.items()}


def _read_sheet(what: str, content: Content, file: File, roles: Roles, notes: list[str], threads: int) -> Sheet:
    if content.format == "text":
        return read_delimited(what, content, file, roles, notes, threads)
    [sheet] = read_workbook(what, content, file, roles, notes).values()
    return sheet


def _at_least_one_batch(sheet: Sheet) -> Iterator[Batch]:
    """Yield the sheet's batches, or an empty one that still gives its columns."""
    first = next(sheet.batches, None)
    if first is None:
        schema = pa.schema([(name, pa.string()) for name in sheet.names])
        first = Batch(schema.empty_table(), np.arange(0))
    yield first
    yield from sheet.batches


def _with_places(batch: Batch, content: Content, file: File) -> Batch:
    name = content.name + "".join(f" ({title})" for title in file.sheets)
    places = pa.array([f"{name}, line {line}" for line in batch.lines.tolist()], pa.string())
    return Batch(batch.table.append_column(OVERRIDE_PLACE, places), batch.lines)


def _long_tables(what: str, batches: Iterator[Batch], wide: Wide, notes: list[str]) -> Iterator[pa.Table]:
    """Yield a wide table with a row for each stacked cell, in pieces of at most about a row group."""
    if wide.totals:
        notes.append(f"{what}: left out the totals in the column {listed(map(shown, wide.totals))}.")
    empty_cells = 0
    for batch in batches:
        table = batch.table
        wide.check(table)
        empty_cells += sum(table[name].null_count for name in wide.stacked)
        # Labels repeat for every period, so a batch grows manyfold.
        long_label_bytes = table.drop_columns(wide.stacked).nbytes * len(wide.stacked)
        step_by_rows = _GROUP_ROWS // len(wide.stacked)
        step_by_bytes = len(table) * _GROUP_BYTES // (long_label_bytes + 1)
        step = max(1, min(step_by_rows, step_by_bytes))
        for start in range(0, max(len(table), 1), step):
            yield wide.long(table.slice(start, step))
    if empty_cells:
        notes.append(f"{what}: made no row for {counted(empty_cells, 'empty cell')} under {wide.in_words}.")


def _write(tables: Iterator[pa.Table], path: Path) -> None:
    """Write at least one table as a Parquet file, in row groups that do not depend on how small the tables are."""
    first = next(tables)
    schema = with_plain_text(first.schema)
    labels = {field.name for field in schema if field.type == pa.string()}
    with fast_writer(path, schema, labels) as writer:
        group = []
        for table in chain([first], tables):
            columns = [column.dictionary_encode() if column.type == pa.string() else column for column in table.columns]
            group.append(pa.table(columns, schema=writer.schema))
            rows = sum(len(piece) for piece in group)
            size = sum(piece.get_total_buffer_size() for piece in group)
            if rows >= _GROUP_ROWS or size >= _GROUP_BYTES:
                _write_row_group(writer, group)
                group = []
        _write_row_group(writer, group)


def _write_row_group(writer: pq.ParquetWriter, tables: list[pa.Table]) -> None:
    rows = sum(len(table) for table in tables)
    if rows:
        # With more than one dictionary in a row group, Parquet's writer would spell every label out.
        writer.write_table(pa.concat_tables(tables).unify_dictionaries(), rows)
