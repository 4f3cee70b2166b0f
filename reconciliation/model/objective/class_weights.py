"""A variance and a correction for each class as a whole. `square_root` and `learned` work these out in `learning/`."""

from dataclasses import dataclass, replace
from typing import Self

from reconciliation.compute.arrays import Floats
from reconciliation.model.columns import Columns
from reconciliation.model.objective.adjustment import Adjustment, ClassTerms, ExplainedRow
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.plan import Plan
from reconciliation.text import signed

_NAMES = ("importance", "offset", "variance")


@dataclass(frozen=True, eq=False)
class ClassWeights(Adjustment):
    """By column of B. The rows' own variances only say how a class's change is divided among them.

    The offset and the variance stand in the measure with the table's own `factor`.
    """

    importance: Floats  # the sum of its rows' own variances, over the variance that the class is to have
    offset: Floats  # its correction, over that sum
    variance: Floats  # of the class's total

    def apply_to_classes(self, columns: Columns, classes: ClassTerms) -> ClassTerms:
        return replace(
            classes,
            importance=classes.importance * self.importance,
            offset=self.offset,
            correction=abs(self.offset) * self.importance * self.variance,
        )

    def explain(self, row: ExplainedRow) -> list[str]:
        return correction_in_words(row.own_variance * float(row.factors @ self.offset[row.columns]))

    def store(self) -> Stored:
        return Stored(arrays={"learned": {f"weights//{name}": getattr(self, name) for name in _NAMES}})

    @classmethod
    def load(cls, plan: Plan, files: StoredFiles) -> Self | None:
        if not plan.weighs_classes:
            return None
        arrays = files.arrays("learned")
        return cls(*(arrays[f"weights//{name}"] for name in _NAMES))


def correction_in_words(correction: float) -> list[str]:
    return [f"The teams' past errors corrected it by {signed(correction)}, before any tie."] if correction else []
