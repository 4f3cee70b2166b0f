"""Which column of B belongs to which class."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.data.classes import Classes
from reconciliation.data.layout import Layout


@dataclass(frozen=True)
class Columns:
    """The tables' classes come first, table by table. Each further measure then has its table's classes again.

    With 3 classes of `sku`, 2 of `finance`, and a tie on revenue: `sku` has the columns 0 to 2, `finance` 3 and 4,
    and `sku × price` 5 to 7.

    A further margin of a swept table counts here as one more table, after all real ones.
    """

    classes: Mapping[str, int]  # how many each table has
    measure_names: Mapping[str, list[str]]  # by table, with its own first
    further_margins: Mapping[str, list[str]] = field(default_factory=dict)  # their names, by swept table

    @staticmethod
    def of(tables: Mapping[str, Classes]) -> "Columns":
        sizes = {margin.layout.name: margin.keys.size for table in tables.values() for margin in table.margins}
        return Columns.of_layouts([table.layout for table in tables.values()], sizes)

    @staticmethod
    def of_layouts(layouts: Sequence[Layout], sizes: Mapping[str, int]) -> "Columns":
        margins = [*layouts, *(margin for layout in layouts for margin in layout.further)]
        return Columns(
            {margin.name: sizes[margin.name] for margin in margins},
            {margin.name: margin.measures.names for margin in margins},
            {layout.table: [margin.name for margin in layout.further] for layout in layouts if layout.is_swept},
        )

    def margins_of(self, table: str) -> list[str]:
        return [table, *self.further_margins.get(table, ())]

    @cached_property
    def _slices(self) -> dict[str, slice]:
        sizes = dict(self.classes)
        for table, measures in self.measure_names.items():
            sizes |= dict.fromkeys(measures, self.classes[table])
        slices, start = {}, 0
        for measure, size in sizes.items():
            slices[measure] = slice(start, start + size)
            start += size
        return slices

    @property
    def width(self) -> int:
        return max(columns.stop for columns in self._slices.values())

    @property
    def class_count(self) -> int:
        """The number of columns before the first further measure."""
        return sum(self.classes.values())

    def __getitem__(self, measure: str) -> slice:
        """Give a measure's columns. A table's own measure goes by the table's name."""
        return self._slices[measure]

    def numbers(self, table: str) -> Ints:
        """Give a table's columns, by class and measure."""
        slices = [self[measure] for measure in self.measure_names[table]]
        return np.column_stack([np.arange(columns.start, columns.stop, dtype=np.int32) for columns in slices])

    def of_rows(self, table: str, owners: Sequence[Ints]) -> Ints:
        """Give some rows' columns, margin after margin and measure after measure. `owners` go by margin."""
        return np.column_stack(
            [
                self[measure].start + owner
                for margin, owner in zip(self.margins_of(table), owners)
                for measure in self.measure_names[margin]
            ]
        )

    def class_of_column(self) -> Ints:
        """Give, for each column, the first column of the same class."""
        firsts = np.arange(self.width, dtype=np.int32)
        for table in self.classes:
            numbers = self.numbers(table)
            firsts[numbers] = numbers[:, :1]
        return firsts

    def of_table(self, table: str, by_column: NDArray[Any]) -> NDArray[Any]:
        """Pick a table's figures, by class and measure."""
        figures = [by_column[self[measure]] for measure in self.measure_names[table]]
        return np.column_stack(figures) if len(figures) > 1 else figures[0][:, None]

    def by_measure(self, by_column: Floats) -> dict[str, Floats]:
        return {measure: by_column[columns] for measure, columns in self._slices.items()}

    def joined(self, by_measure: Mapping[str, Floats]) -> Floats:
        """Undo `by_measure`. A measure that is not given gets zeros."""
        by_column = np.zeros(self.width)
        for measure, figures in by_measure.items():
            by_column[self[measure]] = figures
        return by_column

    def repeated(self, by_table: Mapping[str, float]) -> Floats:
        """Give each column the figure of its table."""
        if len(figures := set(by_table.values())) == 1:
            return np.broadcast_to(float(figures.pop()), self.width)
        by_column = np.empty(self.width)
        for table, figure in by_table.items():
            for margin in self.margins_of(table):
                for measure in self.measure_names[margin]:
                    by_column[self[measure]] = figure
        return by_column
