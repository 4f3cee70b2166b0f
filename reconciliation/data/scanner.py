"""What every pass does with a batch: find each row's class."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Flags, Floats, Hashes, Ints
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.compute.arrays.hashing import hash_rows
from reconciliation.compute.arrays.keys import KeyIndex, Keys, as_text
from reconciliation.compute.arrays.moments import prices_by_row
from reconciliation.compute.arrays.rows import Rows
from reconciliation.data.distinct import comparable, distinct_rows
from reconciliation.data.layout import Join, Layout
from reconciliation.data.lookups.catalog import Catalog
from reconciliation.data.lookups.keys import LookupKey
from reconciliation.data.rows import as_rows, numbers, row_columns
from reconciliation.errors import NoResult
from reconciliation.model.model import Constraints
from reconciliation.sources.parts import Batch, labelled, length
from reconciliation.text import sample_keys

OTHER = "\x00other"  # stands for every label that no override names, in a column that only overrides use


def row_keys(layout: Layout, batch: Batch, rows: Ints) -> list[dict[str, str | None]]:
    """Some rows' labels, for people to read."""
    chosen = pa.array(rows)
    columns = {layout.names[key]: as_text(batch[key].take(chosen)).to_pylist() for key in layout.dimensions}
    return [{name: labels[row] for name, labels in columns.items()} for row in range(len(rows))]


def series_hashes(columns: list[str], batch: Batch) -> Hashes:
    return hash_rows((labelled(batch[key]).compact() for key in columns), length(batch))


def priced(shadow_price: Floats, local: Ints, classes: Ints, factors: Floats | None) -> tuple[Ints, Floats]:
    """For each row of a batch, its place among some prices; and those prices."""
    if factors is None:
        return local, shadow_price[classes]
    return _row_numbers(len(local)), prices_by_row(shadow_price[classes], local, factors)


@lru_cache(4)
def _row_numbers(rows: int) -> Ints:
    return np.arange(rows, dtype=np.int32)


def catalogs_of(layout: Layout, catalogs: Mapping[int, Catalog]) -> dict[int, Catalog]:
    return {join.lookup: catalogs[join.lookup] for join in (*layout.catalogs, *layout.factor_lookups)}


@dataclass(frozen=True)
class Scanner:
    layout: Layout
    catalogs: Mapping[int, Catalog]
    index: KeyIndex | None = None  # of the table's classes, once the survey has found them
    spread: Flags | None = None  # the classes that have no opinion, if there are any
    dispersion: ByHash | None = None

    @staticmethod
    def of(constraints: Constraints, table: str) -> "Scanner":
        layout = constraints.layouts[table]
        spread = constraints.spread[constraints.slices[table]] if constraints.spread is not None else None
        catalogs, index = catalogs_of(layout, constraints.catalogs), constraints.indexes[table]
        dispersion = constraints.learned.dispersion.get(table) if constraints.learned else None
        return Scanner(layout, catalogs, index, spread if layout.spread_variance else None, dispersion)

    def row_columns(self, batch: Batch, local: Ints, classes: Ints) -> RowColumns:
        """Row i belongs to the table's class `classes[local[i]]`."""
        is_spread = self.spread[classes] if self.spread is not None else None
        is_spread = is_spread[local] if is_spread is not None and is_spread.any() else None
        dispersion = (
            self.dispersion.of(series_hashes(self.layout.series_columns, batch), 1) if self.dispersion else None
        )
        return row_columns(self.layout, batch, is_spread, dispersion)

    def rows(self, batch: Batch, owner: Ints) -> Rows:
        return as_rows(self.row_columns(batch, np.arange(len(owner)), owner))

    def factor_columns(self, batch: Batch) -> dict[str, Floats]:
        """With NaN where a row has none."""
        layout = self.layout
        found = {key: numbers(batch[key]) for key in layout.factor_columns if key in layout.names}
        columns = batch | self.columns(batch)[0] if layout.looks_up_twice else batch
        for join in layout.factor_lookups:
            found |= {key: self._looked_up(join, key, columns) for key in join.columns}
        return found

    def _looked_up(self, join: Join, name: str, columns: Batch) -> Floats:
        """A SKU's rows mostly follow each other, and then only the first is looked up."""
        key, catalog = LookupKey(self.layout.table, join.keys, join.time), self.catalogs[join.lookup]
        if join.time is None and len(join.keys) == 1:
            labels = comparable(column := columns[join.keys[0]])
            if 4 * np.count_nonzero(changes := labels[1:] != labels[:-1]) < len(labels):
                starts = np.append(0, np.flatnonzero(changes) + 1)
                firsts = catalog.numbers(key.of({join.keys[0]: column.take(starts)}), name)
                return np.repeat(firsts, np.diff(starts, append=len(labels)))
        return catalog.numbers(key.of(columns), name)

    def factors(self, batch: Batch, columns: Mapping[str, Floats] | None = None) -> Floats | None:
        """Each row's factor in each measure but the table's own, if there are any."""
        if not self.layout.products:
            return None
        columns = columns or self.factor_columns(batch)
        products = [reduce(np.multiply, map(columns.__getitem__, product)) for product in self.layout.products]
        return np.array(products) if products[1:] else products[0][None]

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
