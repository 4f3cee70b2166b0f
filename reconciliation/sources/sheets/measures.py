"""A sheet's batches with numbers and flags in place of their text."""

import tempfile
from collections.abc import Iterator

import pyarrow as pa

from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.body import Batch
from reconciliation.sources.sheets.values import Numbers, Place, typed_flags
from reconciliation.text import shown


class _Measure:
    """Columns that share a decimal mark: all of a wide table's periods, or any one other column."""

    def __init__(self, what: str, name: str, columns: list[str], decimal: str | None) -> None:
        self.numbers, self._name, self._columns = Numbers(what, name, decimal), name, columns

    def _texts(self, batch: Batch) -> tuple[list[str], pa.ChunkedArray, Place]:
        names = [name for name in self._columns if batch.table[name].type == pa.string()]

        def place(cell: int) -> str:
            column, row = divmod(cell, len(batch.table))
            return f" on line {batch.lines[row]:,}" + f" under {shown(names[column])}" * (names[column] != self._name)

        return names, pa.chunked_array([one for name in names for one in batch.table[name].chunks], pa.string()), place

    def study(self, batch: Batch) -> None:
        self.numbers.study(*self._texts(batch)[1:])

    def read(self, batch: Batch) -> dict[str, pa.Array]:
        names, texts, place = self._texts(batch)
        values, rows = self.numbers.read(texts, place), len(batch.table)
        return {name: values.slice(at * rows, rows) for at, name in enumerate(names)}


def typed(
    what: str, names: list[str], batches: Iterator[Batch], roles: Roles, decimal: str | None, point_is_usual: bool
) -> Iterator[Batch]:
    periods, flags = list(filter(roles.is_period, names)), list(filter(roles.is_flag, names))
    measures = [
        _Measure(what, name, [name], decimal) for name in names if roles.is_number(name) and name not in periods
    ]
    measures += [_Measure(what, roles.anchor, periods, decimal)] if periods else []

    def studied() -> Iterator[tuple[Batch, bool]]:
        for batch in batches:
            for measure in measures:
                measure.study(batch)
            yield batch, any(measure.numbers.doubt for measure in measures)
        for measure in measures:
            measure.numbers.settle(point_is_usual)

    for batch in _once_certain(studied()):
        columns = dict(zip(names, batch.table.columns))
        for name in flags:
            columns[name] = typed_flags(what, name, columns[name], _place(batch))
        for measure in measures:
            columns |= measure.read(batch)
        yield Batch(pa.table(columns), batch.lines)


def _place(batch: Batch) -> Place:
    return lambda row: f" on line {batch.lines[row]:,}"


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
