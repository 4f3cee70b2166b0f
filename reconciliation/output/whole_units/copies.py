"""Merged rows are rounded once, in the first table that has them. The other tables are given those values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.data.alignment.files import AlignedColumns
from reconciliation.data.alignment.joining import KeyedRows, Side, align
from reconciliation.data.alignment.row_keys import RowKeys
from reconciliation.data.inputs import Workspace
from reconciliation.data.layout import Layout
from reconciliation.data.scanner import row_keys
from reconciliation.errors import NoResult
from reconciliation.model.prepared import Prepared
from reconciliation.model.rows import RowBatch, RowReader
from reconciliation.output.whole_units.step import NO_WHOLE_NUMBER
from reconciliation.solvers.passes.answer import PartValues, TableValues
from reconciliation.sources.parts import Part
from reconciliation.storage import Location
from reconciliation.text import sample_keys

_VALUE = "value"


def earlier_tables(layout: Layout, rounded: Sequence[str]) -> list[str]:
    """List the tables whose rounded rows a table may be given."""
    merged = list(layout.merged)
    return [table for table in merged[: merged.index(layout.table)] if table in rounded] if merged else []


def copy_values(prepared: Prepared, rounded: Mapping[str, TableValues], folder: Location, workspace: Workspace) -> None:
    """Align the values of each rounded table with the rows of its later partners."""
    model = prepared.model
    for first, later in combinations(model.tables, 2):
        if not (model.merging and first in earlier_tables(model.tables[later].layout, list(rounded))):
            continue
        sides = []
        for table, values in ((first, rounded[first]), (later, None)):
            reader, is_copy = model.reader(table), model.merging.classes.is_copy(table)
            rows = _Rows(reader, model.merging.row_keys(reader.layout), values, is_copy, workspace.class_cache)
            columns = {_VALUE: np.dtype(np.float64)} if values else {}
            sides.append(Side(prepared.inputs.tables[table], rows.read, columns, folder / f"{later}/{first}"))
        align(sides[0], sides[1], workspace)


@dataclass(frozen=True, eq=False)
class _Rows:
    reader: RowReader
    keys: RowKeys
    values: TableValues | None  # if it gives them
    is_copy: Flags
    class_cache: Location | None

    def read(self, part: Part) -> Iterator[KeyedRows]:
        values_of = self.values and self.values.of_part(part.number, "float64")
        for batch in self.reader.classed_batches(part, self.class_cache, self.reader.layout.dimensions):
            given = []
            if values_of:
                weighed = self.reader.weighed(batch)
                self._check_bounds(weighed)
                given = [np.where(self.is_copy[batch.owner], np.nan, values_of(weighed))]
            yield KeyedRows(*self.keys.hashes_and_checks(batch), given)

    def _check_bounds(self, batch: RowBatch) -> None:
        """The survey has tested each table's own bounds, but not what they leave together."""
        layout, is_failing = self.reader.layout, NO_WHOLE_NUMBER.failing(batch.solved)
        if is_failing is not None and is_failing.any():
            keys = sample_keys(row_keys(layout, batch.columns, np.flatnonzero(is_failing)[:3]))
            reason = NO_WHOLE_NUMBER.reason.format(keys=keys)
            raise NoResult(f"The bounds cannot be met. Together, {' and '.join(layout.merged)} have rows {reason}")


@dataclass(frozen=True, eq=False)
class CopiedValues(TableValues):
    own: TableValues | None  # for the rows that no earlier table has, if there are any
    folders: Sequence[Location]

    @property
    def columns(self) -> Sequence[str]:
        return self.own.columns if self.own else ()

    def of_part(self, number: int, dtype: str) -> PartValues:
        own_values = self.own and self.own.of_part(number, dtype)
        copies = [AlignedColumns(folder, number) for folder in self.folders]

        def values(batch: RowBatch) -> Floats:
            result = own_values(batch) if own_values else np.full(len(batch.local), np.nan, dtype)
            for copy in copies:
                given = copy.take(len(result))[_VALUE].to_numpy()
                np.copyto(result, given, "same_kind", where=~np.isnan(given))
            return result

        return values

    def unrounded(self, batch: RowBatch, values: Floats) -> Floats:
        return batch.optimum(self.prices)
