"""`all_zero: spread`: where all of a team's rows for a key are zero, the team has no opinion on it.

Say a new range has three SKUs at 0, and its group is forecast at 90. The SKUs follow the other tables, and all have the
same variance. So the group decides, and each takes 30.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints, inverse, sums
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.gathering import GathererKind, SurveyedBatch
from reconciliation.data.layout import Layout
from reconciliation.data.rows import floats
from reconciliation.data.scanner import ClassedBatch
from reconciliation.data.survey import Survey
from reconciliation.limits import Limits
from reconciliation.model.columns import Columns
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.sets import implied_ties
from reconciliation.model.objective.adjustment import Adjustment, ClassTerms, ExplainedRow, RowTerms
from reconciliation.model.objective.importance import Importance
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.plan import Plan
from reconciliation.remarks import Note
from reconciliation.text import counted


@dataclass(frozen=True, eq=False)
class NoOpinion(Adjustment):
    classes: Mapping[str, Flags]  # by table, those that have none
    variances: Mapping[str, float]  # of such a row, by table, for the tables in which any can move

    def apply_to_rows(self, layout: Layout, batch: ClassedBatch, rows: RowTerms) -> RowTerms:
        if layout.table not in self.variances:
            return rows
        in_batch = self.classes[layout.table][batch.classes]
        if not in_batch.any():
            return rows
        has_none = in_batch[batch.local]
        base, variance = rows.for_kernels().base_and_variance()
        variance[has_none if rows.held is None else has_none & ~rows.held] = self.variances[layout.table]
        importance = 1 / np.where(variance > 0, variance, 1)
        return RowTerms(base, rows.factors, rows.lower, rows.upper, importance=importance, held=variance == 0)

    def apply_to_classes(self, columns: Columns, classes: ClassTerms) -> ClassTerms:
        if not self.classes:
            return classes
        return replace(classes, follows=classes.follows | self._flags()[columns.class_of_column()])

    def reweighed_tables(self, replaced: Self | None) -> Collection[str]:
        return self.variances.keys()

    def explain(self, row: ExplainedRow) -> list[str]:
        if self.classes and row.own_variance and self._flags()[row.columns[0]]:
            return ["All rows of its key are zero, so under `all_zero: spread` they take what the others settle on."]
        return []

    def notes(self, surveys: Mapping[str, Survey]) -> Iterator[Note]:
        for table in self.variances:
            rows = counted(int(surveys[table].counts[self.classes[table]].sum()), "row")
            yield Note(f"In {table}, the keys that are all zero ({rows}) take what the other tables settle on.")

    def _flags(self) -> Flags:
        return np.concatenate(list(self.classes.values()))

    def store(self) -> Stored:
        if not self.classes:
            return Stored()
        settings = {table: {"spread_variance": variance} for table, variance in self.variances.items()}
        return Stored(settings, {"matrix": {"spread": self._flags()}})

    @classmethod
    def load(cls, plan: Plan, files: StoredFiles) -> Self | None:
        flags = files.arrays("matrix").get("spread")
        if flags is None:
            return None
        sizes = [files.keys(f"classes/{table}").size for table in plan.tables]
        classes = dict(zip(plan.tables, np.split(flags, np.cumsum(sizes)[:-1])))
        variances = {table: variance for table, variance in files.setting("spread_variance").items() if variance}
        return cls(classes, variances)


class DemandFinder:
    """Has the survey flag the classes in which some row is not zero. Their total would not tell: rows can cancel."""

    def __init__(self, layout: Layout, limits: Limits) -> None:
        self._value = layout.value
        self._has_demand = np.zeros(0, bool)

    def add_batch(self, batch: SurveyedBatch) -> None:
        rows_with_demand = sums(batch.local, floats(batch.columns[self._value]) != 0, len(batch.classes))
        self.add_part(rows_with_demand > 0, batch.classes)

    def add_part(self, gathered: Flags, classes: Ints) -> None:
        needed = int(classes.max()) + 1
        if needed > len(self._has_demand):
            self._has_demand = np.pad(self._has_demand, (0, needed))
        self._has_demand[classes] |= gathered

    def result(self, keys: Keys) -> Flags:
        return self._has_demand[: keys.size]

    def reordered(self, gathered: Flags, position: Ints) -> Flags:
        return gathered[inverse(position)]


def zeros_drag_others_down(plan: Plan) -> bool:
    """Say whether a key that is all zero hardly moves, so that the other tables have to come down to it."""
    return plan.all_zero == "keep" and plan.weighting != "absolute"


def gatherers_for(plan: Plan) -> list[GathererKind]:
    """List what the survey must gather for `find_no_opinion`."""
    return [DemandFinder] if plan.all_zero == "spread" else []


def find_no_opinion(
    scope: Scope, surveys: Mapping[str, Survey], ties: Sequence[Tie], blocks: Sequence[Block]
) -> NoOpinion:
    """Find the classes of the keys for which one side of a tie is all zero and the other is not.

    `blocks` describe the `ties`. The result is empty if there are no such classes, or if the plan keeps zeros.
    """
    plan = scope.plan
    if plan.all_zero != "spread":
        return NoOpinion({}, {})
    importance = Importance.of(plan).by_table
    demand: dict[str, Floats] = {}
    for survey in surveys.values():
        for measure in survey.layout.measures.names:
            demand[measure] = survey.gathered_by(DemandFinder).astype(np.float64)
    classes = {table: np.zeros(survey.keys.size, bool) for table, survey in surveys.items()}
    for tie, side in _sides_that_can_give_way(scope, ties, blocks):
        term, is_zero = tie.sides[side], tie.row_totals(side, demand) == 0
        keys = tie.tied & tie.present[side] & is_zero & (tie.row_totals(1 - side, demand) > 0)
        classes[term.table][term.classes[keys[term.numbers]]] = True
    movable = [table for table in classes if classes[table].any() and plan.tables[table].fixed is not True]
    return NoOpinion(classes if movable else {}, {table: importance[table] for table in movable})


def _sides_that_can_give_way(scope: Scope, ties: Sequence[Tie], blocks: Sequence[Block]) -> Iterator[tuple[Tie, int]]:
    """In a tree one side of each tie leads. Elsewhere implied ties count too: SKUs and their group can both be zero."""
    if any(block.moves for block in blocks):
        for tie, block in zip(ties, blocks):
            yield from ((tie, side) for side in (0, 1) if block.moves in (None, block.tables[side]))
    else:
        for tie in (*ties, *implied_ties(scope, ties)):
            yield from ((tie, side) for side in (0, 1))


def advice_on_zeros(plan: Plan) -> str | None:
    """Advise a planner whose forecast came down to another table's zeros, unless the plan spreads those already."""
    if plan.all_zero != "keep":
        return None
    return "If rows that are all zero mean no opinion, as for a new range, set `all_zero: spread`."
