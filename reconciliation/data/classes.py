"""A table's classes: the sets of rows that every constraint treats alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.grid_index import GridIndex, smallest_index
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.coverage import Coverage
from reconciliation.data.layout import Layout
from reconciliation.data.lookups.catalog import Catalog
from reconciliation.data.partners import Aligned
from reconciliation.data.periods.calendars import Calendar
from reconciliation.data.periods.columns import NUMBERED
from reconciliation.data.scanner import Scanner
from reconciliation.data.series import ClassSeries
from reconciliation.plan import Plan


@dataclass(frozen=True, eq=False)
class Classes:
    layout: Layout
    keys: Keys  # as the table spells them
    coverage: Coverage  # as constraints see them
    counts: Floats  # the number of rows in each
    catalogs: Mapping[int, Catalog]  # that it takes to find a row's class
    further: Sequence["Classes"] = ()  # the other margins of a swept table
    aligned: Aligned | None = None

    @staticmethod
    def of(
        coverage: Coverage,
        keys: Mapping[str, Keys],
        counts: Floats,
        catalogs: Mapping[int, Catalog],
        aligned: Aligned | None = None,
    ) -> "Classes":
        """`keys` go by the margins' names. Only the first margin counts the rows, so that none counts twice."""
        further = [Classes.of(margin, keys, np.zeros(margin.size), catalogs) for margin in coverage.further]
        return Classes(coverage.layout, keys[coverage.layout.name], coverage, counts, catalogs, further, aligned)

    @property
    def margins(self) -> list["Classes"]:
        return [self, *self.further]

    @property
    def rows(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def scanner(self) -> Scanner:
        grid = GridIndex.of(self.keys.select(self.layout.deciding_columns)) if self.layout.margin else None
        further = [margin.scanner for margin in self.further]
        return Scanner(self.layout, self.catalogs, smallest_index(self.keys), further, grid, self.aligned)

    @cached_property
    def series(self) -> ClassSeries:
        return ClassSeries.of(self.keys, self.coverage)


def coverage_of(
    plan: Plan, layouts: Mapping[str, Layout], calendars: Mapping[int, Calendar], table: str, classes: Keys
) -> Coverage:
    """Read the labels and the periods of one table's classes.

    A label such as P01 comes again each year, so it takes the year beside it if every table that has it has a year.
    """
    by_year = []
    for grain in NUMBERED:
        users = [layout for layout in layouts.values() if grain in layout.dimensions]
        is_in_calendar = any(grain in calendar.times for calendar in calendars.values())
        if not is_in_calendar and all("year" in layout.dimensions for layout in users):
            by_year.append(grain)
    return Coverage(layouts[table], classes, plan.time.for_file(plan.tables[table]), calendars, by_year)
