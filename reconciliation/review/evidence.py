"""What the checks look at, and where they say what they find."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from reconciliation.compute.arrays import Floats
from reconciliation.data.coverage import Coverage
from reconciliation.data.survey import Survey
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.plan import Plan
from reconciliation.remarks import Remarks, ReviewWarning, WarningKind


def times_apart(first: float, second: float) -> float:
    """The larger over the smaller."""
    if first == second:
        return 1.0
    return max(first / second, second / first) if first * second > 0 else math.inf


class Review(Remarks):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.validation.accept)
        self.plan = plan

    def accepts(self, kind: WarningKind) -> bool:
        return kind in self.accepted

    def warn(self, kind: WarningKind, tables: list[str], text: str) -> None:
        self.add([ReviewWarning(kind=kind, tables=list(tables), text=text)])


@dataclass(frozen=True)
class Evidence:
    scope: Scope
    surveys: Mapping[str, Survey]
    ties: list[Tie]
    blocks: list[Block]

    @property
    def coverages(self) -> Mapping[str, Coverage]:
        return self.scope.coverages

    @cached_property
    def totals(self) -> dict[str, Floats]:
        """Each table's base values, by class."""
        return {table: found.totals for table, found in self.surveys.items()}

    @cached_property
    def measured(self) -> dict[str, Floats]:
        """The same in every measure."""
        return dict(self.scope.totals)

    def sides_of(self, table: str) -> Iterator[tuple[Tie, int]]:
        """The ties that a table is in, and its side in each."""
        ties = (tie for tie in self.ties if table in tie.pairing.tables)
        return ((tie, tie.pairing.tables.index(table)) for tie in ties)
