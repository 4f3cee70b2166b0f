"""Whole units as a step of the output. Validation first proves the optimum, and then that it was only rounded."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.compute.arrays._factors import measure_sums
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.compute.arrays.rows import dot, is_bounded
from reconciliation.data.checks.screen import BoundsTest
from reconciliation.data.inputs import Workspace
from reconciliation.data.layout import Layout
from reconciliation.data.rows import floats, numbers
from reconciliation.model.constraints.assembly import Constraints
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.model import Model
from reconciliation.model.prepared import Prepared
from reconciliation.model.rows import RowBatch
from reconciliation.model.stored import Stored
from reconciliation.output.answers import Certificate
from reconciliation.output.step import Caveats, Inspection, Inspector, OutputStep
from reconciliation.output.validation.figures import Check, Figures, finite
from reconciliation.output.whole_units._whole import tally_rounding
from reconciliation.plan import Plan
from reconciliation.remarks import ReviewWarning
from reconciliation.solvers.passes.answer import Answer
from reconciliation.sources.parts import Batch
from reconciliation.text import amount, counted, listed

if TYPE_CHECKING:
    from reconciliation.output.validation.proof import Measurements
    from reconciliation.output.validation.verdict import Verdict


@dataclass(frozen=True)
class WholeUnits(OutputStep):
    tables: Sequence[str]

    @classmethod
    def of(cls, plan: Plan) -> Self | None:
        return cls(list(plan.tables)) if plan.output.whole_units else None

    def bounds_tests(self) -> Sequence[BoundsTest]:
        return [NO_WHOLE_NUMBER]

    def finish(self, answer: Answer, prepared: Prepared, workspace: Workspace) -> Answer:
        from reconciliation.output.whole_units.rounding import round_tables  # other runs start sooner without it

        return replace(answer, values=round_tables(prepared, answer.dual, workspace))

    def inspector(self, model: Model, table: str, certificate: Certificate) -> Inspector:
        prices = model.row_prices(certificate.dual.shadow_price)[table]
        return _RoundingInspector(model.tables[table].layout.value, prices)

    def judge(self, verdict: "Verdict", measurements: "Measurements") -> "Verdict":
        written, recomputed = measurements.sums.by_class("written"), measurements.recomputed
        misses = recomputed.misses(written)
        sizes = recomputed.sizes(abs(written))
        return replace(
            verdict,
            checks=[*verdict.checks, _check_rounding(measurements)],
            warnings=[*verdict.warnings, *_missed_blocks(measurements.model.constraints, abs(misses), sizes)],
            figures=verdict.figures.model_copy(update={"residual_norm": finite(math.sqrt(dot(misses, misses)))}),
            totals=written,
        )

    def explain(self, layout: Layout, written: Batch, optimum: float | None) -> list[str]:
        value = numbers(written[layout.value])[0]
        if optimum is None or optimum == value:
            return []
        return [f"The optimum is {optimum:,.10g}, which was rounded {'up' if value > optimum else 'down'}."]

    def caveats(self, figures: Figures) -> Caveats:
        how_nearly = "as nearly as whole units allow" if figures.residual_norm else ""
        return Caveats("before rounding", how_nearly, "Each was then rounded up or down to a whole number.")

    def store(self) -> Stored:
        return Stored({table: {"is_whole": True} for table in self.tables})


def _have_no_whole_number(rows: RowColumns) -> Flags | None:
    if not is_bounded(rows.upper):
        return None
    return np.broadcast_to(np.ceil(rows.lower) > np.floor(rows.upper), rows.size)


NO_WHOLE_NUMBER = BoundsTest(
    _have_no_whole_number, "with no whole number between their bounds: {keys}. Widen them, or turn `whole_units` off."
)


@dataclass(frozen=True, eq=False)
class _RoundingInspector(Inspector):
    value: str
    prices: Floats  # the solver's own, which give the optimum that was rounded

    def optimum(self, batch: RowBatch, written: Floats) -> Floats:
        return batch.optimum(self.prices)

    def inspect(self, batch: RowBatch, written: Batch, optimum: Floats) -> Inspection:
        values, classes = floats(written[self.value]), len(batch.classes)
        misrounded, moved, totals = tally_rounding(batch.numbers, values, optimum, batch.local, classes)
        further = [measure_sums(batch.numbers, values, batch.local, factor, classes)[:, 0] for factor in batch.factors]
        figures = {"misrounded": misrounded, "moved": moved}
        return Inspection(figures, {"written": np.array([totals, *further])}, {"written": values})


def _check_rounding(measurements: "Measurements") -> Check:
    model, written = measurements.model, measurements.sums.by_class("written")
    promised = measurements.certificate.promised_totals.get("whole", np.full(len(written), np.nan))
    wrong = {}
    for table, tally in measurements.tallies.items():
        classes = model.columns[table]
        differs = written[classes] != promised[classes]
        if model.merging:  # a copy is compared with its lead
            differs &= ~model.merging.classes.is_copy(table)
        wrong[table] = tally["misrounded"] + np.count_nonzero(differs)
    detail = f"See {listed(table for table, count in wrong.items() if count)}."
    if model.plan.output.dtype == "float32":
        detail += " float32 holds whole numbers up to 16,777,216 only; beyond that, use `dtype: float64`."
    meaning = "Values that are not the optimum rounded up or down, and totals that are not as rounded"
    return Check.of("rounding", meaning, sum(wrong.values()), 0, detail)


def _missed_blocks(constraints: Constraints, misses: Floats, sizes: Floats) -> Iterator[ReviewWarning]:
    """Say how nearly the constraints hold that whole numbers do not meet."""
    for block in constraints.blocks:
        miss, size = misses[block.rows], sizes[block.rows]
        is_missed = miss > 1e-13 * size + 1e-7
        # No one expects whole units to meet the fraction in a single total, such as 10% more than 47.
        is_fraction = not block.is_keyed and not block.ends.is_range and miss[0] < 1
        if is_fraction or not is_missed.any():
            continue
        share = miss.sum() / max(size.sum() / len(block.tables), miss.sum())
        yield ReviewWarning(
            kind="rounding",
            tables=block.tables,
            text=f"In whole units, {_miss_in_words(constraints, block, miss, is_missed)}. That is {100 * share:.2g}% "
            "of its volume. Factors, weeks shared among months, fractional bounds or crossed ties can leave no whole "
            "numbers that add up. If this is near enough, set `validation: {accept: [rounding]}`.",
        )


def _miss_in_words(constraints: Constraints, block: Block, miss: Floats, is_missed: Flags) -> str:
    if not block.is_keyed:
        return f"the {block.name} is missed by {amount(miss[0])}"
    worst = int(np.argmax(miss))
    return (
        f"{block.name} is missed for {is_missed.sum():,} of {counted(len(miss), 'key')}, by {amount(miss.sum())} "
        f"in all. The most is {amount(miss[worst])}, in {constraints.describe(block.start + worst)}"
    )
