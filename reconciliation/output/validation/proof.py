"""The gate before publishing. Every figure is recomputed from the written files, the inputs and the multipliers."""

import datetime as dt
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from reconciliation.compute.arrays import Floats, sums, taken
from reconciliation.compute.arrays._sparse import add_to_groups
from reconciliation.compute.arrays.keys import narrow
from reconciliation.compute.arrays.rows import dot
from reconciliation.compute.workers import Pass, Workers
from reconciliation.data.scanner import Scanner
from reconciliation.errors import NoResult
from reconciliation.model.constraints.blocks import ReviewWarning
from reconciliation.model.model import Constraints
from reconciliation.output.claim import Claim
from reconciliation.output.quantiles import Quantiles
from reconciliation.output.validation.recomputing import Recomputed
from reconciliation.output.validation.tally import CLASS_SUMS, PartTally, Reading, Tally, tally_part
from reconciliation.output.whole_units.checks import check_rounded_ties
from reconciliation.output.written import part_name
from reconciliation.plan import Plan
from reconciliation.release.manifest import CapFigures, Check, Figures
from reconciliation.review.collapsed import check_collapsed
from reconciliation.review.evidence import Review
from reconciliation.solvers.problem import COHERENCE, SIZE_FLOOR
from reconciliation.sources.parts import Part, PinnedTable
from reconciliation.storage import Location
from reconciliation.text import key_text, listed

_FLOAT32_COHERENCE = 2e-7
_ROUNDING = {"float64": 2e-15, "float32": 6e-8}  # of a written value, and of a sum of them
_SMALL = 0.01  # of a table's mean base value
ByClass = Mapping[str, Floats]  # by the names in CLASS_SUMS


@dataclass(frozen=True)
class Verdict:
    checks: list[Check]
    figures: Figures
    tallies: dict[str, Tally]
    totals: Floats  # the reconciled total of each class
    digests: dict[str, str]
    warnings: list[ReviewWarning]
    caps: list[CapFigures]
    shadow_price: Floats | None  # by class, if the written values are proven to follow from it

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)


def _is_float32(plan: Plan) -> bool:
    """Whether the optimum is judged in that type."""
    return plan.output.dtype == "float32" and not plan.output.whole_units


def coherence_limit(plan: Plan) -> float:
    return plan.validation.coherence or (_FLOAT32_COHERENCE if _is_float32(plan) else COHERENCE)


class Validation:
    """Takes what was read from each part, in order, and then gives the verdict."""

    def __init__(self, constraints: Constraints, snapshot: dt.date | None, claim: Claim, release: Location) -> None:
        self._constraints, self._claim, self._release, multipliers = constraints, claim, release, claim.dual.multipliers
        self._ties = Recomputed(constraints, snapshot)
        self._is_whole = constraints.plan.output.whole_units
        fits = len(multipliers) == len(self._ties.targets) and self._is_whole == (claim.whole is not None)
        if not self._ties.is_as_stored or not fits:
            raise NoResult(
                "Validation failed on constraints. The stored ties are not those that the plan gives for these tables, "
                f"so nothing was published. Delete the run folder {release.parent}, and run again."
            )
        self._shadow_price = constraints.row_prices(self._ties.shadow_prices(multipliers))
        self._by_class = np.zeros((len(CLASS_SUMS) + self._is_whole, len(self._shadow_price)))
        self._tallies = {table: Tally() for table in constraints.slices}
        self._digests: dict[str, str] = {}
        self._stamps: dict[str, str] = {}

    def reading(self, table: str) -> Reading:
        constraints, classes = self._constraints, self._constraints.slices[table]
        small = _SMALL * abs(constraints.totals[classes]).sum() / constraints.rows(table) or 1e-300
        scanner = Scanner.of(constraints, table)
        prices, series = constraints.of_table(table, self._shadow_price), constraints.series[table].numbers
        claimed = (
            constraints.of_table(table, constraints.row_prices(self._claim.dual.shadow_price))
            if self._is_whole
            else None
        )
        quantiles = Quantiles.of(constraints, table)
        return Reading(scanner, prices, constraints.plan.output, self._release, small, series, claimed, quantiles)

    def add(self, part: Part, found: PartTally) -> None:
        name = part_name(part.table, part.number)
        measure, classes = np.divmod(narrow(found.classes), self._constraints.classes[part.table].size)
        starts = [self._constraints.measures[one].start for one in self._constraints.layouts[part.table].measures]
        columns = taken(np.array(starts), measure) + classes
        for totals, more in zip(self._by_class, found.by_class):
            add_to_groups(totals, columns, more)
        self._tallies[part.table].add(found.tally)
        self._digests[name], self._stamps[name] = found.digest, found.stamp

    def read(self, sources: Mapping[str, PinnedTable], written: Mapping[str, str], workers: Workers) -> None:
        """`written` has the digest of each part at the time it was written."""

        def merge(item: tuple[Part, str | None], found: PartTally) -> None:
            self.add(item[0], found)

        passes = []
        for table in self._constraints.slices:
            items = [(part, written.get(part_name(table, part.number))) for part in sources[table].parts()]
            passes.append(Pass(f"Validating {table}", tally_part, self.reading(table), items, merge))
        workers.run(*passes)

    def still_holds(self, constraints: Constraints, claim: Claim) -> bool:
        """Whether it is about this answer, and the parts are as they were read."""
        is_same_answer = constraints is self._constraints and claim.equals(self._claim)
        return is_same_answer and self._present() == self._stamps

    def verdict(self) -> Verdict:
        strays = [f"{name} does not belong." for name in self._present() if name not in self._digests]
        constraints, by_class = self._constraints, dict(zip(CLASS_SUMS, self._by_class))
        review = Review(constraints.plan, warnings=list(constraints.description.warnings))
        multipliers, totals = self._claim.dual.multipliers, self._by_class[-1] if self._is_whole else by_class["total"]
        with np.errstate(invalid="ignore", over="ignore"):
            checks, figures = _judge(constraints, self._ties, multipliers, by_class, self._tallies, strays)
            base, reconciled = (constraints.by_measure(totals) for totals in (constraints.totals, by_class["total"]))
            check_collapsed(self._ties.derivation, base, reconciled, review)
            if self._claim.whole is not None:
                checks.append(_rounding(constraints, self._tallies, totals, self._claim.whole))
                check_rounded_ties(constraints, self._ties, totals, review)
                figures.residual_norm = finite(math.sqrt(dot(misses := self._ties.misses(totals), misses)))
        follows = constraints.plan.follows_from_dual and all(check.passed for check in checks)
        checks += warning_checks(constraints.plan, review.warnings)
        return Verdict(
            checks,
            figures,
            self._tallies,
            totals,
            self._digests,
            review.warnings,
            cap_figures(constraints, multipliers, totals),
            constraints.row_prices(self._claim.dual.shadow_price) if follows else None,
        )

    def _present(self) -> dict[str, str]:
        stamps = {self._release.relative(entry.url): entry.stamp for entry in (self._release / "tables").files()}
        return {name: stamp for name, stamp in stamps.items() if "/." not in name}


def finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _check(name: str, meaning: str, value: float, limit: float | None, detail: str = "") -> Check:
    passed = limit is None or bool(value <= limit)
    limit = None if limit is None else finite(limit)
    return Check(
        name=name, meaning=meaning, value=finite(value), limit=limit, passed=passed, detail="" if passed else detail
    )


def warning_checks(plan: Plan, warnings: list[ReviewWarning]) -> list[Check]:
    if plan.validation.warnings == "publish":
        return []
    kinds = ", ".join(dict.fromkeys(warning.kind for warning in warnings))
    remedy = f"Mend the inputs or, if they are right, set `accept: [{kinds}]` under `validation`."
    detail = "\n".join(["", *(warning.text for warning in warnings), remedy])
    return [_check("warnings", "Warnings, with which this plan does not publish", len(warnings), 0, detail)]


def cap_figures(constraints: Constraints, multipliers: Floats, totals: Floats) -> list[CapFigures]:
    found = []
    for block in (block for block in constraints.blocks if block.is_cap):
        total, multiplier = (constraints.matrix[[block.start]] @ totals)[0], multipliers[block.start]
        binds: Any = "at_most" if multiplier > 0 else "at_least" if multiplier < 0 else None
        found.append(
            CapFigures(
                name=block.name,
                base=finite(block.totals[0]),
                total=finite(total),
                binds=binds,
                cost=finite(abs(multiplier)),
            )
        )
    return found


def _rounding(constraints: Constraints, tallies: Mapping[str, Tally], totals: Floats, whole: Floats) -> Check:
    wrong = {
        table: tallies[table].misrounded + np.count_nonzero(totals[classes] != whole[classes])
        for table, classes in constraints.slices.items()
    }
    detail = f"See {listed(table for table, count in wrong.items() if count)}."
    if constraints.plan.output.dtype == "float32":
        detail += " float32 holds whole numbers up to 16,777,216 only; beyond that, use `dtype: float64`."
    meaning = "Values that are not the optimum rounded up or down, and totals that are not as rounded"
    return _check("rounding", meaning, sum(wrong.values()), 0, detail)


def _magnitudes(constraints: Constraints, by_class: ByClass) -> Floats:
    """With any learned correction: it is part of the base that was solved, and leaves its rounding in the values."""
    magnitudes, weights = by_class["magnitude"], constraints.class_weights
    if weights is None or not weights.offset.any():
        return magnitudes
    corrected, corrections = magnitudes.copy(), abs(weights.offset) * weights.importance * weights.variance
    for table, classes in constraints.slices.items():
        own = magnitudes[classes]
        for columns in (constraints.measures[measure] for measure in constraints.layouts[table].measures):
            mean_factor = np.divide(magnitudes[columns], own, out=np.ones(len(own)), where=own > 0)
            corrected[columns] += mean_factor * corrections[classes]
    return corrected


def _coherence(constraints: Constraints, ties: Recomputed, residual: Floats, sizes: Floats) -> Check:
    """A constraint that is nearly all zeros is judged against its component, and not against a larger one."""
    component = ties.components[1]
    floor = SIZE_FLOOR * (np.bincount(component, sizes)[component] / np.bincount(component)[component])
    violations = abs(residual) / np.maximum(sizes, np.maximum(floor, 1e-300))
    worst = f"The worst is {constraints.describe(int(violations.argmax()))}." if len(violations) else ""
    meaning = "Worst mismatch between tables, as a share of its size"
    return _check("coherence", meaning, violations.max(initial=0), coherence_limit(constraints.plan), worst)


def _optimality(
    constraints: Constraints, ties: Recomputed, multipliers: Floats, by_class: ByClass, sizes: Floats
) -> Check:
    """Each component is a problem of its own, so that a huge one cannot hide a small one."""
    plan, (of_class, of_constraint) = constraints.plan, ties.components
    count = max(of_class.max(), of_constraint.max(initial=0)) + 1
    objective, excess = (
        sums(of_class, by_class[name] * constraints.importance, count) for name in ("objective", "excess")
    )
    # f(y) - g(λ), arranged so that no two large numbers are subtracted.
    gaps = np.maximum(excess - sums(of_constraint, ties.priced_misses(by_class["total"], multipliers), count), 0)
    rounding = _ROUNDING["float32" if _is_float32(plan) else "float64"] * sums(
        of_constraint, abs(multipliers) * sizes, count
    )
    limits = plan.validation.optimality * objective + rounding
    meaning = "Most by which any coherent result could be closer (the duality gap)"
    if plan.method != "newton" or (gaps <= limits).all():
        return _check("optimality", meaning, gaps.sum(), limits.sum() if plan.method == "newton" else None)
    worst = int(np.argmax(np.nan_to_num(gaps - limits, nan=np.inf)))
    owner = int(np.argmax(of_class == worst))
    table = next(table for table, classes in constraints.slices.items() if owner < classes.stop)
    [key] = constraints.classes[table].records([owner - constraints.slices[table].start])
    detail = f"That is among the rows that are tied to {table} for {key_text(key)}."
    return _check("optimality", meaning, gaps[worst], limits[worst], detail)


def _judge(
    constraints: Constraints,
    ties: Recomputed,
    multipliers: Floats,
    by_class: ByClass,
    tallies: Mapping[str, Tally],
    strays: list[str],
) -> tuple[list[Check], Figures]:
    plan = constraints.plan

    def total(name: str) -> float:
        return sum(one[name] for one in tallies.values())

    def tables_with(name: str) -> str:
        return f"See {listed(table for table, tally in tallies.items() if tally[name])}."

    residual, sizes = ties.misses(by_class["total"]), ties.sums(_magnitudes(constraints, by_class), signed=False)
    wrong = ties.stored_rows_that_differ()
    first_wrong = f"The first is {constraints.describe(int(wrong[0]))}." if len(wrong) else ""
    faults = [fault for tally in tallies.values() for fault in tally.faults] + strays
    miscounted = abs(by_class["rows"] - constraints.counts).sum() + len(faults)
    change = math.sqrt(total("change2") / total("y2")) if total("y2") else math.inf if total("change2") else 0.0
    checks = [
        _check("rows", "Rows lost, added or relabelled", miscounted, 0, listed(faults, 3, separator=" ")),
        _check("finite", "Values that are not numbers", total("non_finite"), 0, tables_with("non_finite")),
        _coherence(constraints, ties, residual, sizes),
        _check(
            "bounds",
            "Distance below zero, or beyond any other bound or hold",
            math.sqrt(total("beyond2")),
            plan.validation.bounds,
            tables_with("beyond2"),
        ),
        _optimality(constraints, ties, multipliers, by_class, sizes),
        _check("constraints", "Stored constraints that differ from the plan's ties", len(wrong), 0, first_wrong),
        _check("change", "Overall change from the teams' forecasts, ‖y−ŷ‖/‖y‖", change, plan.validation.change),
    ]
    if plan.output.quantiles:
        meaning = "Quantiles that are out of order, beyond their row's bounds, or not as calibrated"
        astray = {table: tally.astray for table, tally in tallies.items() if tally.astray}
        checks.append(_check("quantiles", meaning, sum(astray.values()), 0, f"See {listed(astray)}."))
    return checks, Figures(
        objective=finite(dot(by_class["objective"], constraints.importance)),
        residual_norm=finite(math.sqrt(dot(residual, residual))),
        negative_norm=finite(math.sqrt(total("negative2"))),
    )
