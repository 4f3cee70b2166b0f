"""What every pass does with a batch: find each row's class, and its base, variance and bounds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.arrays import Flags, Floats, Ints
from reconciliation.arrays.keys import Coded, KeyIndex, Keys, as_text
from reconciliation.arrays.rows import Bound, Rows
from reconciliation.constraints.catalog import Catalog
from reconciliation.constraints.layout import Layout
from reconciliation.constraints.model import Constraints
from reconciliation.errors import NoResult
from reconciliation.tables import sheets
from reconciliation.tables.source import Batch, Part, labelled, length
from reconciliation.text import sample_keys

OTHER = "\x00other"  # stands for every label that no override names, in a column that only overrides use


def numbers(column: pa.Array, missing: float = np.nan) -> Floats:
    """A column as float64, with `missing` for an empty cell."""
    if not pa.types.is_floating(column.type) or column.null_count:
        column = column.cast(pa.float64(), safe=False).fill_null(missing)
    return column.to_numpy().astype(np.float64, copy=False)


def _bound(setting: float | str | None, batch: Batch, unset: float, empty: float) -> Bound:
    if not isinstance(setting, str):
        return unset if setting is None else setting
    values = numbers(batch[setting])
    return np.where(np.isnan(values), empty, values)


def held_rows(layout: Layout, batch: Batch) -> Flags | bool:
    if isinstance(layout.fixed, bool):
        return layout.fixed
    column = batch[layout.fixed]
    if not pa.types.is_boolean(column.type):
        plain = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        column = sheets.typed_flags(layout.table, layout.names[layout.fixed], plain)
    return column.fill_null(False).to_numpy(zero_copy_only=False)


def rows_of(layout: Layout, batch: Batch) -> Rows:
    base = numbers(batch[layout.value])
    if layout.power:
        variance = np.abs(base)
        variance += layout.epsilon
        if layout.power == 2:
            variance *= variance
    else:
        variance = np.ones(len(base))
    if isinstance(layout.importance, str):
        variance /= numbers(batch[layout.importance])
    if layout.fixed:
        variance[held_rows(layout, batch)] = 0
    return Rows(base, variance, _bound(layout.lower, batch, -np.inf, 0.0), _bound(layout.upper, batch, np.inf, np.inf))


def row_keys(layout: Layout, batch: Batch, rows: Ints) -> list[dict[str, str | None]]:
    """Some rows' labels, for people to read."""
    columns = {layout.names[key]: as_text(batch[key].take(rows)).to_pylist() for key in layout.dimensions}
    return [{name: labels[row] for name, labels in columns.items()} for row in range(len(rows))]


@dataclass(frozen=True)
class Scanner:
    layout: Layout
    catalogs: Mapping[int, Catalog]
    index: KeyIndex | None = None  # of the table's classes, once the survey has found them

    @staticmethod
    def of(constraints: Constraints, table: str) -> "Scanner":
        layout = constraints.layouts[table]
        catalogs = {join.lookup: constraints.catalogs[join.lookup] for join in layout.catalogs}
        return Scanner(layout, catalogs, KeyIndex(constraints.classes[table]))

    def columns(self, batch: Batch) -> tuple[dict[str, Coded], dict[int, Flags]]:
        """The columns that decide classes, looked-up ones included, and by lookup the rows that it lacks."""
        columns, absent = {key: labelled(batch[key]) for key in self.layout.class_inputs}, {}
        for join in self.layout.catalogs:
            catalog = self.catalogs[join.lookup]
            entries = catalog.find(columns[join.key])
            columns |= {column: catalog.supplied.columns[column].take(entries) for column in join.columns}
            absent[join.lookup] = entries < 0
        return columns, absent

    def local_classes(self, columns: dict[str, Coded], rows: int) -> tuple[Ints, Keys]:
        """Each row's number among the batch's classes, and their keys."""
        chosen = {key: columns[key] for key in self.layout.class_columns}
        for key, override_labels in self.layout.override_labels.items():
            labels = as_text(chosen[key].labels)
            chosen[key] = chosen[key].relabelled(pc.if_else(pc.is_in(labels, pa.array(override_labels)), labels, OTHER))
        return Keys(chosen, rows).distinct()

    def classes(self, batch: Batch) -> tuple[Ints, Ints]:
        """Each row's number among the batch's classes, and those classes' numbers in the table."""
        assert self.index is not None
        local, keys = self.local_classes(self.columns(batch)[0], length(batch))
        classes = self.index.find(keys)
        if (classes < 0).any():
            unknown = sample_keys(keys.records(np.flatnonzero(classes < 0)[:3]))
            raise NoResult(f"{self.layout.table} has rows that the constraints do not know: {unknown}. Run again.")
        return local, classes

    def scan(self, part: Part) -> Iterator[tuple[Rows, Ints, Ints]]:
        for batch in part.batches([*self.layout.class_inputs, *self.layout.number_columns]):
            yield rows_of(self.layout, batch), *self.classes(batch)
