"""`weighting` and `epsilon`: how a row's variance follows from the size of its forecast."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

from reconciliation.data.layout import Layout
from reconciliation.data.scanner import ClassedBatch
from reconciliation.model.objective.adjustment import Adjustment, RowTerms
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.plan import Plan

POWER_AND_EPSILON = {
    "relative": (2, 1.0),
    "proportional": (1, 0.0),
    "absolute": (0, 0.0),
    "top_down": (1, 0.0),
    "bottom_up": (0, 0.0),
    "square_root": (1, 1e-6),  # these two only divide a class's variance among its rows
    "learned": (1, 1e-6),
}


@dataclass(frozen=True)
class Weighting(Adjustment):
    """The variance is (|base| + epsilon) ** power. Under `relative`, forecasts of 9 and 99 get 100 and 10,000."""

    tables: Sequence[str]
    power: int
    epsilon: float

    @classmethod
    def of(cls, plan: Plan) -> Self:
        power, usual_epsilon = POWER_AND_EPSILON[plan.weighting]
        return cls(list(plan.tables), power, usual_epsilon if plan.epsilon is None else plan.epsilon)

    @property
    def holds_zeros(self) -> bool:
        return bool(self.power and not self.epsilon)

    def apply_to_rows(self, layout: Layout, batch: ClassedBatch, rows: RowTerms) -> RowTerms:
        return replace(rows, power=self.power, epsilon=self.epsilon)

    def reweighed_tables(self, replaced: Self | None) -> Collection[str]:
        return () if replaced == self else self.tables

    def explain_conflict(self) -> list[str]:
        if self.holds_zeros:
            return ["A zero forecast is held too under this weighting, unless `epsilon` is above 0."]
        return []

    def store(self) -> Stored:
        return Stored({table: {"power": self.power, "epsilon": self.epsilon} for table in self.tables})

    @classmethod
    def load(cls, plan: Plan, files: StoredFiles) -> Self:
        tables = list(plan.tables)
        return cls(tables, files.setting("power")[tables[0]], files.setting("epsilon")[tables[0]])


def favours_small_rows(plan: Plan) -> bool:
    """Say whether a class's largest rows take nearly all of its change, which a planner may not expect."""
    return plan.weighting == "relative"
