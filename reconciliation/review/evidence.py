"""What the checks of the ties look at."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.data.coverage import Coverage
from reconciliation.data.layout import Layout
from reconciliation.data.survey import Survey
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.plan import File, Plan


@dataclass(frozen=True, eq=False)
class Evidence:
    """A plan's tables as the survey found them, and the constraints that were derived from them."""

    scope: Scope
    surveys: Mapping[str, Survey]
    ties: list[Tie]
    blocks: list[Block]
    no_opinion: Mapping[str, Flags]  # for some tables, the classes whose zeros are no forecast
    is_refused: bool  # whether an earlier step has found a fault that will stop the run

    @property
    def plan(self) -> Plan:
        return self.scope.plan

    @property
    def coverages(self) -> Mapping[str, Coverage]:
        return self.scope.coverages

    @property
    def totals_by_measure(self) -> Mapping[str, Floats]:
        """Give the base values by class in every measure that a constraint counts, such as units times price."""
        return self.scope.totals

    def sides_of(self, table: str) -> Iterator[tuple[Tie, int]]:
        """List the ties that a table is in, with its side in each."""
        for tie in self.ties:
            if table in tie.pairing.tables:
                yield tie, tie.pairing.tables.index(table)

    def compared_sides_of(self, table: str) -> Iterator[tuple[Tie, int]]:
        """List those of them whose two totals should be alike."""
        return ((tie, side) for tie, side in self.sides_of(table) if give_levels(self.plan, tie.counted_tables))


def give_levels(plan: Plan, tables: Iterable[str]) -> bool:
    """Say whether all these tables forecast quantities. The size of mere shares tells nothing."""
    return not any(plan.tables[table].shares for table in tables)


def times_apart(first: float, second: float) -> float:
    """Divide the larger total by the smaller. Totals of different signs are infinitely far apart."""
    if first == second:
        return 1.0
    if first * second > 0:
        return max(first / second, second / first)
    return math.inf


def names_of_column(plan: Plan, file: File, layout: Layout, key: str) -> list[str]:
    """List what a column is called, both before `rename` and after. The list is empty if the table lacks it."""
    if key not in layout.names:
        return []
    return [layout.names[key], *(old for old, new in file.rename.items() if plan.column_key(new) == key)]
