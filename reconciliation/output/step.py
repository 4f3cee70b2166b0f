"""What every step of the output can do. A step adds something to the plain optimum, and checks it again afterwards."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

from reconciliation.compute.arrays import Floats
from reconciliation.data.checks.screen import BoundsTest
from reconciliation.data.inputs import Workspace
from reconciliation.data.layout import Layout
from reconciliation.model.model import Model
from reconciliation.model.prepared import Prepared
from reconciliation.model.rows import RowBatch
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.output.answers import Certificate
from reconciliation.output.validation.figures import Figures
from reconciliation.output.validation.tally import Mover
from reconciliation.plan import Plan
from reconciliation.solvers.passes.answer import Answer
from reconciliation.sources.parts import Batch

if TYPE_CHECKING:
    from reconciliation.output.validation.proof import Measurements
    from reconciliation.output.validation.verdict import Verdict

Optimum = Callable[[], Floats]  # gives a batch's values before any rounding


@dataclass(frozen=True, eq=False)
class Inspection:
    """What was measured on one written batch. Validation adds these up by name."""

    figures: Mapping[str, float] = field(default_factory=dict)
    class_sums: Mapping[str, Floats] = field(default_factory=dict)  # by measure and the batch's classes
    by_row: Mapping[str, Floats] = field(default_factory=dict)  # what those add up, for a swept table's other margins
    fingerprints: Mapping[str, int] = field(default_factory=dict)  # sums of hashes, which count modulo 2⁶⁴
    samples: Mapping[str, list[Mover]] = field(default_factory=dict)  # of which those with the highest scores are kept


@dataclass(frozen=True)
class Caveats:
    """Words for the report, where the written values are not quite the optimum."""

    when: str = ""  # the optimum's figures hold, as in `before rounding`
    how_nearly: str = ""  # the written values add up
    afterwards: str = ""  # a sentence on what was done to the optimum


class Inspector:
    """A step's part in reading one table back. It runs on the workers."""

    def optimum(self, batch: RowBatch, written: Floats) -> Floats:
        """Give the values whose optimality is to be proven."""
        return written

    def inspect(self, batch: RowBatch, written: Batch, optimum: Floats) -> Inspection:
        """Measure a batch of the input beside the same rows as written. A `ReconcileError` counts as a fault."""
        return Inspection()


class OutputStep:
    """By default a step does nothing."""

    def bounds_tests(self) -> Sequence[BoundsTest]:
        """List what the survey should test of each row's bounds."""
        return ()

    def finish(self, answer: Answer, prepared: Prepared, workspace: Workspace) -> Answer:
        """Change the solver's answer, before anything is written."""
        return answer

    def input_columns(self, layout: Layout) -> Sequence[str]:
        return ()

    def replaced_columns(self, layout: Layout) -> Sequence[str]:
        """List the keys of the table's own columns that it writes anew."""
        return ()

    def added_columns(self, layout: Layout) -> Sequence[str]:
        return ()

    def why_taken(self, layout: Layout, column: str) -> str:
        """Finish the refusal of a table that already has one of the `added_columns`."""
        raise NotImplementedError

    def columns(self, layout: Layout, batch: RowBatch, values: Floats, optimum: Optimum) -> Mapping[str, Floats]:
        """Work out the replaced and the added columns from the reconciled values, with NaN for an empty cell."""
        return {}

    def inspector(self, model: Model, table: str, certificate: Certificate) -> Inspector:
        return Inspector()

    def judge(self, verdict: "Verdict", measurements: "Measurements") -> "Verdict":
        """Add its own checks to the verdict, from what its inspectors have measured."""
        return verdict

    def explain(self, layout: Layout, written: Batch, optimum: float | None) -> list[str]:
        """Say what it did to one written row. The optimum is unknown if the release has no base values."""
        return []

    def caveats(self, figures: Figures) -> Caveats | None:
        return None

    def store(self) -> Stored:
        raise NotImplementedError

    @classmethod
    def of(cls, plan: Plan) -> Self | None:
        """Make the step that a plan asks for, or give None."""
        raise NotImplementedError

    def loaded(self, files: StoredFiles) -> Self:
        """Add what `store` gave, where the plan alone does not say all."""
        return self
