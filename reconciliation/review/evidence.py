"""What the checks look at, and where they say what they find."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from reconciliation.compute.arrays import Floats
from reconciliation.data.coverage import Coverage
from reconciliation.data.survey import Survey
from reconciliation.errors import Refusals
from reconciliation.model.constraints.blocks import Block, ReviewWarning
from reconciliation.model.constraints.derivation import Derivation
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.plan import Plan
from reconciliation.plan.model import WarningKind


def times_apart(first: float, second: float) -> float:
    """The larger over the smaller."""
    if first == second:
        return 1.0
    return max(first / second, second / first) if first * second > 0 else math.inf


@dataclass
class Review:
    plan: Plan
    refusals: Refusals = field(default_factory=Refusals)
    warnings: list[ReviewWarning] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def accepts(self, kind: WarningKind) -> bool:
        return kind in self.plan.validation.accept

    def warn(self, kind: WarningKind, tables: list[str], text: str) -> None:
        if not self.accepts(kind) and all(text != earlier.text for earlier in self.warnings):
            self.warnings.append(ReviewWarning(kind=kind, tables=list(tables), text=text))


@dataclass(frozen=True)
class Evidence:
    surveys: Mapping[str, Survey]
    coverages: Mapping[str, Coverage]
    derivation: Derivation
    blocks: list[Block]

    @cached_property
    def totals(self) -> dict[str, Floats]:
        """Each table's base values, by class."""
        return {table: found.totals for table, found in self.surveys.items()}

    @cached_property
    def measured(self) -> dict[str, Floats]:
        """The same in every measure."""
        return {measure: totals for found in self.surveys.values() for measure, totals in found.measured.items()}

    def sides_of(self, table: str) -> Iterator[tuple[Tie, int]]:
        """The ties that a table is in, and its side in each."""
        ties = (tie for tie in self.derivation.ties if table in tie.pairing.tables)
        return ((tie, tie.pairing.tables.index(table)) for tie in ties)
