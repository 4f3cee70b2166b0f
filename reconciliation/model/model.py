"""The constraints A y = b, kept as A = B P: P sends each row to its class, and B has a column for each class.

The classes of a table whose rows have factors get further columns, one for each measure, after those of all tables.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp
from numpy.typing import NDArray
from pydantic import BaseModel

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays.caps import Caps
from reconciliation.compute.arrays.keys import KeyIndex, Keys
from reconciliation.data.coverage import Coverage
from reconciliation.data.layout import Layout
from reconciliation.data.lookups.catalog import Catalog
from reconciliation.data.periods.calendars import Calendar
from reconciliation.data.periods.columns import NUMBERED
from reconciliation.data.periods.fiscal import merged
from reconciliation.data.series import ClassSeries
from reconciliation.data.spellings import unify_spellings
from reconciliation.errors import Refusals, Refused
from reconciliation.learning.findings import Findings
from reconciliation.model.constraints.blocks import Block, ReviewWarning
from reconciliation.model.constraints.ties.meanings import settle_meanings
from reconciliation.model.constraints.ties.to_date import Sold
from reconciliation.model.objective.class_weights import ClassWeights, Learned
from reconciliation.plan import Plan
from reconciliation.text import amount, key_text

TIE_COLUMN = "#tie"


class Description(BaseModel):
    layouts: dict[str, Layout]
    blocks: list[Block]
    notes: list[str]
    warnings: list[ReviewWarning] = []
    learned: Findings | None = None


@dataclass
class Constraints:
    plan: Plan
    description: Description
    classes: dict[str, Keys]
    counts: Floats  # by column: the rows in each class, and none in a further measure
    totals: Floats  # and their base values
    matrix: sp.csr_array  # B
    rhs: Floats
    keys: pa.Table  # one row for each constraint
    catalogs: dict[int, Catalog]
    calendar_rows: dict[int, Keys]
    spread: Flags | None = None  # the classes that have no opinion, under `all_zero: spread`
    sold: Sold | None = None
    learned: Learned | None = None

    @property
    def layouts(self) -> dict[str, Layout]:
        return self.description.layouts

    @property
    def blocks(self) -> list[Block]:
        return self.description.blocks

    def under(self, plan: Plan, layouts: dict[str, Layout]) -> "Constraints":
        """The same ties with other weights."""
        lists = {"notes": list(self.description.notes), "warnings": list(self.description.warnings)}
        other = replace(self, plan=plan, description=self.description.model_copy(update={"layouts": layouts, **lists}))
        other.coverages, other.indexes = self.coverages, self.indexes
        return other

    @cached_property
    def measures(self) -> dict[str, slice]:
        """Each measure's columns of B. A table's own measure goes by the table's name."""
        sizes = measure_sizes(self.layouts, self.classes)
        ends = np.cumsum([0, *sizes.values()]).tolist()
        return {measure: slice(start, stop) for measure, start, stop in zip(sizes, ends, ends[1:])}

    @cached_property
    def slices(self) -> dict[str, slice]:
        return {table: self.measures[table] for table in self.classes}

    def by_measure(self, by_column: Floats) -> dict[str, Floats]:
        return {measure: by_column[columns] for measure, columns in self.measures.items()}

    def of_table(self, table: str, by_column: NDArray[Any]) -> NDArray[Any]:
        """By class; and by measure too, if the table has several."""
        figures = [by_column[self.measures[measure]] for measure in self.layouts[table].measures]
        return np.column_stack(figures) if figures[1:] else figures[0]

    def columns_of(self, table: str) -> Ints:
        """By class and measure."""
        slices = [self.measures[measure] for measure in self.layouts[table].measures]
        return np.column_stack([np.arange(one.start, one.stop, dtype=np.int32) for one in slices])

    @cached_property
    def caps(self) -> Caps:
        blocks = [block for block in self.blocks if block.is_cap]
        return Caps.of([(block.start, block.at_least, block.at_most) for block in blocks])

    def rows(self, table: str) -> int:
        return int(self.counts[self.slices[table]].sum())

    @cached_property
    def importance(self) -> Floats:
        """Of each class: its table's, times what was learned."""
        return self.table_importance * self.class_weights.importance if self.class_weights else self.table_importance

    @property
    def table_importance(self) -> Floats:
        return self.by_class({table: layout.scale for table, layout in self.layouts.items()})

    @property
    def class_weights(self) -> ClassWeights | None:
        return self.learned.weights if self.learned else None

    def row_prices(self, shadow_price: Floats) -> Floats:
        """By class: what its rows' own variance is multiplied by, and taken from their base."""
        prices = shadow_price / self.importance
        return prices - self.class_weights.offset if self.class_weights else prices

    def by_class(self, by_table: Mapping[str, float]) -> Floats:
        figures = {measure: by_table[table] for table, one in self.layouts.items() for measure in one.measures}
        sizes = measure_sizes(self.layouts, self.classes)
        return np.repeat([figures[measure] for measure in sizes], list(sizes.values()))

    @cached_property
    def moving(self) -> sp.csr_array:
        """B without the entries of the classes that a constraint may not move, which only tree weightings have."""
        if not self.plan.is_tree_weighting or not self.blocks:
            return self.matrix
        blocks = [
            rows.maximum(0) if block.moves == block.tables[0] else rows.minimum(0)
            for block, rows in ((one, self.matrix[one.start : one.stop]) for one in self.blocks)
        ]
        return sp.vstack(blocks, format="csr")

    def by_own_measure(self) -> sp.csr_array:
        """B with one column for each class, in which a unit more adds its mean factor to each further measure."""
        classes, totals, own = (
            sum(keys.size for keys in self.classes.values()),
            self.totals,
            np.arange(len(self.totals)),
        )
        if classes == len(own):
            return self.matrix
        for table in self.slices:
            columns = self.columns_of(table)
            own[columns] = columns[:, :1]
        mean = np.divide(totals, totals[own], out=np.ones(len(own)), where=totals * totals[own] > 0)
        return self.matrix @ sp.csr_array((mean, own, np.arange(len(own) + 1)), (len(own), classes))

    def could_be_a_tree(self) -> bool:
        """Whether every constraint has a single row on one of its sides."""
        plus, minus = ((sign * self.matrix > 0) @ self.counts for sign in (1, -1))
        return bool((np.minimum(plus, minus) <= 1).all())

    @cached_property
    def indexes(self) -> dict[str, KeyIndex]:
        """Of each table's classes."""
        return {table: KeyIndex(keys) for table, keys in self.classes.items()}

    @cached_property
    def calendars(self) -> dict[int, Calendar]:
        return calendars_of(self.plan, self.calendar_rows)

    @cached_property
    def coverages(self) -> dict[str, Coverage]:
        coverages = {
            table: coverage_of(self.plan, table, self.layouts, classes, self.calendars)
            for table, classes in self.classes.items()
        }
        unify_spellings(list(coverages.values()))
        # What would be refused today must not keep an earlier version's release from opening.
        settle_meanings(self.plan, coverages, self.by_measure(self.totals), Refusals())
        return coverages

    @cached_property
    def series(self) -> dict[str, ClassSeries]:
        return {table: ClassSeries.of(keys, self.coverages[table]) for table, keys in self.classes.items()}

    def block_of(self, constraint: int) -> Block:
        return next(block for block in self.blocks if block.start <= constraint < block.stop)

    def key_of(self, constraint: int) -> dict[str, str]:
        return {column: self.keys[column][constraint].as_py() for column in self.block_of(constraint).columns}

    def describe(self, constraint: int) -> str:
        block = self.block_of(constraint)
        if block.is_override:
            return block.name
        sold = f" ({amount(abs(self.rhs[constraint]))} sold already)" if self.rhs[constraint] else ""
        return f"{block.name} for {key_text(self.key_of(constraint))}{sold}"

    def sides(self, rows: slice, reconciled: Floats) -> tuple[Floats, Floats, Floats]:
        """For some constraints of a block: what each side said, and the result. Fills and the sales so far count."""
        matrix, rhs = self.matrix[rows], self.rhs[rows]
        plus = matrix.maximum(0)
        first, agreed = plus @ self.totals, plus @ reconciled
        sold = 0 if not len(rhs) or self.block_of(rows.start).is_override else np.maximum(-rhs, 0)
        return first + sold, first + sold - matrix @ self.totals + rhs, agreed + sold


def measure_sizes(layouts: Mapping[str, Layout], classes: Mapping[str, Keys]) -> dict[str, int]:
    """In the order of B's columns."""
    own = {table: keys.size for table, keys in classes.items()}
    return own | {measure: size for table, size in own.items() for measure in layouts[table].measures}


def coverage_of(
    plan: Plan, table: str, layouts: Mapping[str, Layout], classes: Keys, calendars: Mapping[int, Calendar]
) -> Coverage:
    """A label such as P01 comes again each year, so it takes the year beside it if it has one wherever it is used."""
    by_year = [
        grain
        for grain in NUMBERED
        if all("year" in one.dimensions for one in layouts.values() if grain in one.dimensions)
        and not any(grain in calendar.times for calendar in calendars.values())
    ]
    return Coverage(layouts[table], classes, plan.time.for_file(plan.tables[table]), calendars, by_year)


def refuse_rival_calendars(calendars: Iterable[Calendar]) -> None:
    for first, second in combinations((one for one in calendars if one.key == "date"), 2):
        for grain in (grain for grain in first.times if grain in second.times and grain != "date"):
            if merged(grain, [first.times[grain].seen, second.times[grain].seen]) is None:
                raise Refused(
                    f"Both {first.name} and {second.name} give `{grain}`, and they differ. "
                    f"Set `ignore: [{grain}]` for the one that is not meant."
                )


def lookup_name(plan: Plan, number: int) -> str:
    return f"the lookup {plan.lookups[number].path.rpartition('/')[2]}"


def calendars_of(plan: Plan, rows: Mapping[int, Keys]) -> dict[int, Calendar]:
    return {
        number: Calendar(
            lookup_name(plan, number),
            plan.lookup_keys(number)[0],
            keys,
            plan.time.for_file(plan.lookups[number]),
        )
        for number, keys in rows.items()
    }
