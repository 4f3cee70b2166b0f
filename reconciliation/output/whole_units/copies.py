"""Merged rows are rounded once, in the first table that has them. The other tables are given those values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, repeat

import numpy as np

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.data.alignment.aligning import align
from reconciliation.data.alignment.files import AlignedColumns
from reconciliation.data.alignment.sides import Columns, Side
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
    model, merging, cache = prepared.model, prepared.model.merging, workspace.class_cache
    assert merging is not None

    def side(table: str, given: Columns | None, target: Location) -> Side:
        scanner, types = model.tables[table].scanner, {_VALUE: np.dtype(np.float64)} if given else {}
        keys, pinned = merging.row_keys(scanner.layout), prepared.inputs.tables[table]
        return Side(pinned, replace(scanner, further=()), keys, cache, types, given or (lambda _: repeat(())), target)

    for first, later in combinations(model.tables, 2):
        if first in earlier_tables(model.tables[later].layout, list(rounded)):
            values = partial(_values, model.reader(first), rounded[first], merging.classes.is_copy(first), cache)
            target = folder / f"{later}/{first}"
            align(side(first, values, target), side(later, None, target), workspace)


def _values(
    reader: RowReader, rounded: TableValues, is_copy: Flags, class_cache: Location | None, part: Part
) -> Iterator[list[Floats]]:
    """Give the rounded values of the rows that a table leads, and NaN for its others."""
    values_of = rounded.of_part(part.number, "float64")
    for batch in reader.batches(part, class_cache, reader.layout.dimensions):
        _check_bounds(reader.layout, batch)
        yield [np.where(is_copy[batch.owner], np.nan, values_of(batch))]


def _check_bounds(layout: Layout, batch: RowBatch) -> None:
    """The survey has tested each table's own bounds, but not what they leave together."""
    is_failing = NO_WHOLE_NUMBER.failing(batch.solved)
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
