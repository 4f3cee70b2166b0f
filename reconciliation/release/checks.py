"""The gate before publishing. Every figure is recomputed from the written files, the inputs and the multipliers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from reconciliation.arrays import Floats
from reconciliation.arrays.rows import dot
from reconciliation.compute.workers import Pass, Workers
from reconciliation.constraints.model import Constraints
from reconciliation.passes.scanner import Scanner
from reconciliation.passes.validate import PartTally, Reading, Tally, tally_part
from reconciliation.plan import Plan
from reconciliation.release.manifest import Check, Figures
from reconciliation.solvers.problem import COHERENCE, relative
from reconciliation.storage import Location
from reconciliation.tables.source import Part, Source
from reconciliation.tables.written import part_name
from reconciliation.text import listed

_FLOAT32_COHERENCE = 2e-7
_ROUNDING = {"float64": 2e-15, "float32": 6e-8}  # of a written value, and of a sum of them
_SMALL = 0.01  # of a table's mean base value


@dataclass(frozen=True)
class Verdict:
    checks: list[Check]
    figures: Figures
    tallies: dict[str, Tally]
    totals: Floats  # the reconciled total of each class
    digests: dict[str, str]

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)


def coherence_limit(plan: Plan) -> float:
    return plan.validation.coherence or (_FLOAT32_COHERENCE if plan.output.dtype == "float32" else COHERENCE)


class Validation:
    """Takes what was read from each part, in order, and then gives the verdict."""

    def __init__(self, constraints: Constraints, multipliers: Floats, release: Location) -> None:
        self._constraints, self._multipliers, self._release = constraints, multipliers, release
        self._shadow_price = constraints.moving.T @ multipliers / constraints.importance
        self._by_class = np.zeros((3, len(self._shadow_price)))
        self._tallies = {table: Tally() for table in constraints.slices}
        self._digests: dict[str, str] = {}
        self._stamps: dict[str, str] = {}

    def reading(self, table: str) -> Reading:
        constraints, classes = self._constraints, self._constraints.slices[table]
        small = _SMALL * abs(constraints.totals[classes]).sum() / constraints.rows(table) or 1e-300
        scanner = Scanner.of(constraints, table)
        return Reading(scanner, self._shadow_price[classes], constraints.plan.output, self._release, small)

    def add(self, part: Part, found: PartTally) -> None:
        name = part_name(part.table, part.number)
        self._by_class[:, found.classes + self._constraints.slices[part.table].start] += found.by_class
        self._tallies[part.table].add(found.tally)
        self._digests[name], self._stamps[name] = found.digest, found.stamp

    def read(self, sources: Mapping[str, Source], written: Mapping[str, str], workers: Workers) -> None:
        """`written` has the digest of each part at the time it was written."""

        def merge(item: tuple[Part, str | None], found: PartTally) -> None:
            self.add(item[0], found)

        passes = []
        for table in self._constraints.slices:
            items = [(part, written.get(part_name(table, part.number))) for part in sources[table].parts()]
            passes.append(Pass(f"Validating {table}", tally_part, self.reading(table), items, merge))
        workers.run(*passes)

    def still_holds(self, constraints: Constraints, multipliers: Floats) -> bool:
        """Whether it is about this answer, and the parts are as they were read."""
        is_same_answer = constraints is self._constraints and np.array_equal(multipliers, self._multipliers)
        return is_same_answer and self._present() == self._stamps

    def verdict(self) -> Verdict:
        strays = [f"{name} does not belong." for name in self._present() if name not in self._digests]
        with np.errstate(invalid="ignore", over="ignore"):
            checks, figures = _judge(self._constraints, self._multipliers, self._by_class, self._tallies, strays)
        return Verdict(checks, figures, self._tallies, self._by_class[1], self._digests)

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


def _judge(
    constraints: Constraints, multipliers: Floats, by_class: Floats, tallies: Mapping[str, Tally], strays: list[str]
) -> tuple[list[Check], Figures]:
    plan, (counts, totals, magnitudes) = constraints.plan, by_class

    def total(name: str, weighted: bool = False) -> float:
        return sum(one[name] * (constraints.layouts[table].scale if weighted else 1) for table, one in tallies.items())

    def tables_with(name: str) -> str:
        return f"See {listed(table for table, tally in tallies.items() if tally[name])}."

    residual, sizes = constraints.matrix @ totals - constraints.rhs, abs(constraints.matrix) @ magnitudes
    violations = relative(residual, sizes)
    worst = f"The worst is {constraints.describe(int(violations.argmax()))}." if len(violations) else ""
    # f(y) - g(λ), arranged so that no two large numbers are subtracted.
    objective, gap = total("objective", True), total("excess", True) - dot(multipliers, residual)
    rounding = _ROUNDING[plan.output.dtype]
    allowance = rounding * dot(abs(multipliers), sizes) + rounding**2 * total("weighted_y2", True)
    gap_limit = plan.validation.optimality * objective + allowance if plan.method == "newton" else None
    faults = [fault for tally in tallies.values() for fault in tally.faults] + strays
    miscounted = abs(counts - constraints.counts).sum() + len(faults)
    change = math.sqrt(total("change2") / total("y2")) if total("y2") else math.inf if total("change2") else 0.0
    checks = [
        _check("rows", "Rows lost, added or relabelled", miscounted, 0, listed(faults, 3, separator=" ")),
        _check("finite", "Values that are not numbers", total("non_finite"), 0, tables_with("non_finite")),
        _check(
            "coherence",
            "Worst mismatch between tables, as a share of its size",
            violations.max(initial=0),
            coherence_limit(plan),
            worst,
        ),
        _check(
            "bounds",
            "Distance below zero, or beyond any other bound or hold",
            math.sqrt(total("beyond2")),
            plan.validation.bounds,
            tables_with("beyond2"),
        ),
        _check(
            "optimality",
            "Most by which any coherent result could be closer (the duality gap)",
            np.maximum(gap, 0),
            gap_limit,
        ),
        _check("change", "Overall change from the teams' forecasts, ‖y−ŷ‖/‖y‖", change, plan.validation.change),
    ]
    return checks, Figures(
        objective=finite(objective),
        residual_norm=finite(math.sqrt(dot(residual, residual))),
        negative_norm=finite(math.sqrt(total("negative2"))),
    )
