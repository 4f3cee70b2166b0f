"""The constraints A y = b, kept as A = B P: P sends each row to its class, and B has a column for each class."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import scipy.sparse as sp
from pydantic import BaseModel

from reconciliation.arrays import Floats
from reconciliation.arrays.keys import KeyIndex, Keys
from reconciliation.constraints.blocks import Block
from reconciliation.constraints.catalog import Catalog
from reconciliation.constraints.coverage import Coverage, unify_spellings
from reconciliation.constraints.layout import Layout
from reconciliation.periods.calendars import Calendar
from reconciliation.plan import Plan
from reconciliation.text import key_text

TIE_COLUMN = "#tie"


class Description(BaseModel):
    layouts: dict[str, Layout]
    blocks: list[Block]
    notes: list[str]


@dataclass
class Constraints:
    plan: Plan
    description: Description
    classes: dict[str, Keys]
    counts: Floats  # rows in each class, over all tables in turn
    totals: Floats  # and their base values
    matrix: sp.csr_array  # B
    rhs: Floats
    keys: pa.Table  # one row for each constraint
    catalogs: dict[int, Catalog]
    calendar_rows: dict[int, Keys]

    @property
    def layouts(self) -> dict[str, Layout]:
        return self.description.layouts

    @property
    def blocks(self) -> list[Block]:
        return self.description.blocks

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each table's columns of B."""
        ends = np.cumsum([0, *(keys.size for keys in self.classes.values())]).tolist()
        return {table: slice(start, stop) for table, start, stop in zip(self.classes, ends, ends[1:])}

    def rows(self, table: str) -> int:
        return int(self.counts[self.slices[table]].sum())

    @cached_property
    def importance(self) -> Floats:
        """Each class's table's importance."""
        return self.by_class({table: layout.scale for table, layout in self.layouts.items()})

    def by_class(self, by_table: Mapping[str, float]) -> Floats:
        return np.repeat([by_table[table] for table in self.classes], [keys.size for keys in self.classes.values()])

    @cached_property
    def moving(self) -> sp.csr_array:
        """B without the entries of the classes that a constraint may not move, which only tree weightings have."""
        if not self.plan.is_tree_weighting or not self.blocks:
            return self.matrix
        blocks = [
            self.matrix[block.start : block.stop]
            @ sp.diags_array(self.by_class({t: t == block.moves for t in self.classes}) * 1.0)
            for block in self.blocks
        ]
        return sp.vstack(blocks, format="csr")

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
            table: Coverage(
                layout, self.classes[table], self.plan.time.for_file(self.plan.tables[table]), self.calendars
            )
            for table, layout in self.layouts.items()
        }
        unify_spellings(list(coverages.values()))
        return coverages

    def block_of(self, constraint: int) -> Block:
        return next(block for block in self.blocks if block.start <= constraint < block.stop)

    def key_of(self, constraint: int) -> dict[str, str]:
        return {column: self.keys[column][constraint].as_py() for column in self.block_of(constraint).columns}

    def describe(self, constraint: int) -> str:
        block = self.block_of(constraint)
        return block.name if block.is_override else f"{block.name} for {key_text(self.key_of(constraint))}"


def lookup_name(plan: Plan, number: int) -> str:
    return f"the lookup {plan.lookups[number].path.rpartition('/')[2]}"


def calendars_of(plan: Plan, rows: Mapping[int, Keys]) -> dict[int, Calendar]:
    return {
        number: Calendar(
            lookup_name(plan, number),
            plan.column_key(plan.lookups[number].key),
            keys,
            plan.time.for_file(plan.lookups[number]),
        )
        for number, keys in rows.items()
    }
