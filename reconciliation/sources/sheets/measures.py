"""Puts numbers and flags in place of their text, in all of a sheet's batches."""

import tempfile
from collections.abc import Iterator
from functools import partial
from typing import IO

import pyarrow as pa

from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.body import Batch
from reconciliation.sources.sheets.values import Numbers, typed_flags
from reconciliation.text import shown


def _on_line(batch: Batch, row: int) -> str:
    return f" on line {batch.lines[row]:,}"


class _Measure:
    """Reads columns that share a decimal mark: all that are stacked, or any one other column."""

    def __init__(self, what: str, name: str, columns: list[str], decimal: str | None) -> None:
        self.numbers = Numbers(what, name, decimal)
        self._name = name
        self._columns = columns

    def study(self, batch: Batch) -> None:
        """Look in a batch for a value that shows the decimal mark."""
        names = self._text_columns(batch)
        self.numbers.study(_end_to_end(batch.table, names), partial(self._place, batch, names))

    def read(self, batch: Batch) -> dict[str, pa.Array]:
        """Return as floats those of the columns that are still text."""
        names = self._text_columns(batch)
        values = self.numbers.read(_end_to_end(batch.table, names), partial(self._place, batch, names))
        rows = len(batch.table)
        return {name: values.slice(position * rows, rows) for position, name in enumerate(names)}

    def _text_columns(self, batch: Batch) -> list[str]:
        return [name for name in self._columns if batch.table[name].type == pa.string()]

    def _place(self, batch: Batch, names: list[str], cell: int) -> str:
        """Say where a cell is, given its position in these columns put end to end."""
        column, row = divmod(cell, len(batch.table))
        if names[column] == self._name:
            return _on_line(batch, row)
        return f"{_on_line(batch, row)} under {shown(names[column])}"


def _end_to_end(table: pa.Table, names: list[str]) -> pa.ChunkedArray:
    chunks = []
    for name in names:
        chunks += table[name].chunks
    return pa.chunked_array(chunks, pa.string())


def typed_batches(
    what: str, names: list[str], batches: Iterator[Batch], roles: Roles, decimal: str | None, point_is_usual: bool
) -> Iterator[Batch]:
    """Yield the same batches, with floats and booleans in the columns where the plan expects them."""
    stacked = [name for name in names if roles.is_stacked(name) and roles.is_number(name)]
    flags = [name for name in names if roles.is_flag(name)]
    other_numbers = [name for name in names if roles.is_number(name) and name not in stacked]
    measures = [_Measure(what, name, [name], decimal) for name in other_numbers]
    if stacked:
        measures.append(_Measure(what, roles.value, stacked, decimal))

    for batch in _once_marks_are_known(batches, measures, point_is_usual):
        columns = dict(zip(names, batch.table.columns))
        for name in flags:
            columns[name] = typed_flags(what, name, columns[name], partial(_on_line, batch))
        for measure in measures:
            columns |= measure.read(batch)
        yield Batch(pa.table(columns), batch.lines)


def _once_marks_are_known(batches: Iterator[Batch], measures: list[_Measure], point_is_usual: bool) -> Iterator[Batch]:
    """Yield the batches in order. While a decimal mark is in doubt, they wait on disk for a value that shows it."""
    with tempfile.TemporaryFile() as file:
        waiting = _Spool(file)
        for batch in batches:
            for measure in measures:
                measure.study(batch)
            if any(measure.numbers.is_in_doubt for measure in measures):
                waiting.add(batch)
            else:
                yield from waiting.drain()
                yield batch
        for measure in measures:
            measure.numbers.settle(point_is_usual)
        yield from waiting.drain()


class _Spool:
    """Keeps batches in a file, each as an Arrow stream whose first column is its lines."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._sizes: list[int] = []

    def add(self, batch: Batch) -> None:
        table = batch.table.add_column(0, "", pa.array(batch.lines))
        buffer = pa.BufferOutputStream()
        with pa.ipc.new_stream(buffer, table.schema) as writer:
            writer.write_table(table)
        self._sizes.append(self._file.write(buffer.getvalue()))

    def drain(self) -> Iterator[Batch]:
        """Yield the batches in order, and forget them."""
        self._file.seek(0)
        for size in self._sizes:
            table = pa.ipc.open_stream(self._file.read(size)).read_all()
            yield Batch(table.remove_column(0), table.column(0).to_numpy())
        self._sizes = []
        self._file.seek(0)
