"""Whether the written tables may be published, with all that the manifest and the report say of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from reconciliation.compute.arrays import Floats
from reconciliation.model.constraints.sets import ConstraintSet
from reconciliation.output.validation.figures import CapFigures, Check, Figures, RuleFigures
from reconciliation.output.validation.tally import Tally
from reconciliation.remarks import ReviewWarning


@dataclass(frozen=True, eq=False)
class Verdict:
    checks: Sequence[Check]
    warnings: Sequence[ReviewWarning]
    figures: Figures
    caps: Sequence[CapFigures]
    rules: Sequence[RuleFigures]
    tallies: Mapping[str, Tally]  # by table
    digests: Mapping[str, str]  # by part
    sets: Sequence[ConstraintSet]  # as validation derived them
    optimum: Floats  # the totals, by column of B, that were proven closest
    totals: Floats  # those that were written
    prices: Mapping[str, Floats] | None  # by table, if the written values are proven to follow from them

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)
