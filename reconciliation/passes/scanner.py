"""What every pass does with a batch: find each row's class."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.arrays import Flags, Ints
from reconciliation.arrays._keys import Numbering
from reconciliation.arrays.grouping import group
from reconciliation.arrays.keys import Coded, KeyIndex, Keys, as_text, whole_numbers
from reconciliation.constraints.catalog import Catalog
from reconciliation.constraints.layout import Layout
from reconciliation.constraints.model import Constraints
from reconciliation.errors import NoResult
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


def _comparable(column: pa.Array) -> Ints:
    """Integers that are equal where the labels are: Arrow's own buffer, for text, dates and whole numbers."""
    values = whole_numbers(column)
    return labelled(column).codes if values is None else values


def distinct_rows(columns: Mapping[str, pa.Array], rows: int) -> tuple[Ints, Keys]:
    """Each row's number among the distinct ones, and their labels as text, among which some may be unused."""
    numbers, firsts = group([_comparable(column) for column in columns.values()], rows)
    return numbers, Keys({key: _labels_at(column, firsts) for key, column in columns.items()}, len(firsts))


def _labels_at(column: pa.Array, rows: Ints) -> Coded:
    if (values := whole_numbers(column)) is None:
        codes, labels = labelled(column)
        return Coded(codes[rows], as_text(labels))
    distinct = Numbering()
    codes = distinct.add(values[rows].astype(np.int64))
    kind = pa.date32() if pa.types.is_date32(column.type) else pa.int64()
    own = distinct.keys().astype(f"i{kind.byte_width}", copy=False)
    return Coded(codes, as_text(pa.Array.from_buffers(kind, len(own), [None, pa.py_buffer(own)])))


@dataclass(frozen=True)
class Scanner:
    layout: Layout
    catalogs: Mapping[int, Catalog]
    index: KeyIndex | None = None  # of the table's classes, once the survey has found them

    @staticmethod
    def of(constraints: Constraints, table: str) -> "Scanner":
        layout = constraints.layouts[table]
        return Scanner(layout, catalogs_of(layout, constraints.catalogs), constraints.indexes[table])

    def columns(self, batch: Batch) -> tuple[Batch, dict[int, Flags]]:
        """The columns that decide classes, looked-up ones included, and by lookup the rows that it lacks."""
        columns, absent = {key: batch[key] for key in self.layout.class_inputs}, {}
        for join in self.layout.catalogs:
            catalog = self.catalogs[join.lookup]
            entries = catalog.find(labelled(columns[join.key]))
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
