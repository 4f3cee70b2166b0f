"""What every pass does with a batch: find each row's class."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.arrays import Flags, Ints
from reconciliation.arrays._rows import RowColumns
from reconciliation.arrays.keys import KeyIndex, Keys, as_text
from reconciliation.arrays.rows import Rows
from reconciliation.constraints.catalog import Catalog
from reconciliation.constraints.layout import Join, Layout
from reconciliation.constraints.model import Constraints
from reconciliation.errors import NoResult
from reconciliation.passes.distinct import distinct_rows
from reconciliation.passes.lookup_keys import LookupKey
from reconciliation.passes.numbers import as_rows, row_columns
from reconciliation.tables.source import Batch, labelled, length
from reconciliation.text import sample_keys

OTHER = "\x00other"  # stands for every label that no override names, in a column that only overrides use


def row_keys(layout: Layout, batch: Batch, rows: Ints) -> list[dict[str, str | None]]:
    """Some rows' labels, for people to read."""
    chosen = pa.array(rows)
    columns = {layout.names[key]: as_text(batch[key].take(chosen)).to_pylist() for key in layout.dimensions}
    return [{name: labels[row] for name, labels in columns.items()} for row in range(len(rows))]


def catalogs_of(layout: Layout, catalogs: Mapping[int, Catalog]) -> dict[int, Catalog]:
    return {join.lookup: catalogs[join.lookup] for join in layout.catalogs}


@dataclass(frozen=True)
class Scanner:
    layout: Layout
    catalogs: Mapping[int, Catalog]
    index: KeyIndex | None = None  # of the table's classes, once the survey has found them
    spread: Flags | None = None  # the classes that have no opinion, if there are any

    @staticmethod
    def of(constraints: Constraints, table: str) -> "Scanner":
        layout = constraints.layouts[table]
        spread = constraints.spread[constraints.slices[table]] if constraints.spread is not None else None
        catalogs, index = catalogs_of(layout, constraints.catalogs), constraints.indexes[table]
        return Scanner(layout, catalogs, index, spread if layout.spread_variance else None)

    def row_columns(self, batch: Batch, local: Ints, classes: Ints) -> RowColumns:
        """Row i belongs to the table's class `classes[local[i]]`."""
        is_spread = self.spread[classes] if self.spread is not None else None
        return row_columns(self.layout, batch, is_spread[local] if is_spread is not None and is_spread.any() else None)

    def rows(self, batch: Batch, owner: Ints) -> Rows:
        return as_rows(self.row_columns(batch, np.arange(len(owner)), owner))

    def entries(self, join: Join, columns: Batch) -> Ints:
        """Each row's entry in the join's catalog, or -1."""
        return self.catalogs[join.lookup].find(LookupKey(self.layout.table, join.keys, join.time).of(columns))

    def columns(self, batch: Batch) -> tuple[Batch, dict[int, Flags]]:
        """The columns that decide classes, looked-up ones included, and by lookup the rows that it lacks."""
        columns, absent = {key: batch[key] for key in self.layout.class_inputs}, {}
        for join in (join for join in self.layout.catalogs if join.columns):
            catalog, entries = self.catalogs[join.lookup], self.entries(join, columns)
            columns |= {column: catalog.supplied.columns[column].take(entries).to_arrow() for column in join.columns}
            absent[join.lookup] = entries < 0
        return columns, absent

    def local_classes(self, columns: Batch, rows: int) -> tuple[Ints, Keys]:
        """Each row's number among the batch's classes, and their keys."""
        chosen = {key: columns[key] for key in self.layout.class_columns}
        for key, override_labels in self.layout.override_labels.items():
            column = labelled(chosen[key])
            labels = as_text(column.labels)
            chosen[key] = column.relabelled(
                pc.if_else(pc.is_in(labels, pa.array(override_labels)), labels, OTHER)
            ).to_arrow()
        return distinct_rows(chosen, rows)

    def classes(self, batch: Batch) -> tuple[Ints, Ints]:
        """Each row's number among the batch's classes, and those classes' numbers in the table."""
        local, keys = self.local_classes(self.columns(batch)[0], length(batch))
        return local, self.numbers_of(keys)

    def numbers_of(self, keys: Keys) -> Ints:
        """Of classes, in the table."""
        assert self.index is not None
        classes = self.index.find(keys)
        if (classes < 0).any():
            unknown = sample_keys(keys.records(np.flatnonzero(classes < 0)[:3]))
            raise NoResult(f"{self.layout.table} has rows that the constraints do not know: {unknown}. Run again.")
        return classes
