"""The objective, as an ordered list of adjustments. A pass asks the list, and knows none of them by name."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.data.layout import Layout
from reconciliation.data.rows import RowInputs, floats
from reconciliation.data.scanner import ClassedBatch
from reconciliation.model.columns import Columns
from reconciliation.model.objective.adjustment import Adjustment, ClassTerms, ExplainedRow, RowTerms
from reconciliation.model.objective.all_zero import NoOpinion
from reconciliation.model.objective.bounds import Bounds
from reconciliation.model.objective.cell_weights import CellWeights
from reconciliation.model.objective.class_weights import ClassWeights
from reconciliation.model.objective.common_unit import CommonUnit
from reconciliation.model.objective.holds import Holds
from reconciliation.model.objective.importance import Importance
from reconciliation.model.objective.series_weights import SeriesWeights
from reconciliation.model.objective.shares import Shares
from reconciliation.model.objective.weighting import Weighting
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.plan import Plan
from reconciliation.sources.parts import Batch

Kind = TypeVar("Kind", bound=Adjustment)

# In the order in which they apply. `NoOpinion` replaces a variance outright, so it comes last.
KINDS: list[type[Adjustment]] = [
    Weighting,
    Importance,
    CommonUnit,
    SeriesWeights,
    ClassWeights,
    CellWeights,
    Shares,
    Bounds,
    Holds,
    NoOpinion,
]
_NO_CLASSES = np.zeros(0, np.int32)


@dataclass(frozen=True)
class Objective:
    adjustments: tuple[Adjustment, ...]

    @staticmethod
    def of(plan: Plan) -> "Objective":
        """Start with what the plan says by itself. What depends on the rows or on history is added later."""
        return Objective((Weighting.of(plan), Importance.of(plan), Shares.of(plan), Bounds.of(plan), Holds.of(plan)))

    def with_adjustment(self, adjustment: Adjustment) -> "Objective":
        """Put an adjustment in its place in the list, instead of any other of its kind."""
        by_kind = {type(known): known for known in (*self.adjustments, adjustment)}
        return Objective(tuple(by_kind[kind] for kind in KINDS if kind in by_kind))

    def find(self, kind: type[Kind]) -> Kind | None:
        return next((adjustment for adjustment in self.adjustments if isinstance(adjustment, kind)), None)

    def row_inputs(self, layout: Layout) -> RowInputs:
        inputs = RowInputs([layout.value])
        for adjustment in self.adjustments:
            inputs = adjustment.declare(layout, inputs)
        return inputs

    def weigh(self, layout: Layout, batch: ClassedBatch, factors: Floats | None) -> RowTerms:
        """Give each row of a batch its own variance and its bounds."""
        rows = RowTerms(floats(batch.columns[layout.value]), factors)
        for adjustment in self.adjustments:
            rows = adjustment.apply_to_rows(layout, batch, rows)
        return rows

    def weigh_unclassed(self, layout: Layout, batch: Batch) -> RowColumns:
        return self.weigh(layout, ClassedBatch(batch, _NO_CLASSES, _NO_CLASSES), None).for_kernels()

    def class_terms(self, columns: Columns) -> ClassTerms:
        zeros = np.broadcast_to(0.0, columns.width)  # which takes no memory, however many classes there are
        classes = ClassTerms(np.broadcast_to(1.0, columns.width), zeros, zeros, np.broadcast_to(False, columns.width))
        for adjustment in self.adjustments:
            classes = adjustment.apply_to_classes(columns, classes)
        return classes

    def explain(self, row: ExplainedRow) -> list[str]:
        return [sentence for adjustment in self.adjustments for sentence in adjustment.explain(row)]

    def explain_conflict(self) -> list[str]:
        return [sentence for adjustment in self.adjustments for sentence in adjustment.explain_conflict()]

    def store(self) -> Stored:
        return Stored.joined(adjustment.store() for adjustment in self.adjustments)

    @staticmethod
    def load(plan: Plan, files: StoredFiles) -> "Objective":
        loaded = (kind.load(plan, files) for kind in KINDS)
        return Objective(tuple(adjustment for adjustment in loaded if adjustment))
