"""The checks of every release: its rows are all there, add up, keep their bounds, and are the closest that do."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.rows import dot
from reconciliation.model.model import Model
from reconciliation.output.answers import Certificate
from reconciliation.output.validation.figures import Check, Figures, finite
from reconciliation.output.validation.recomputing import Recomputed
from reconciliation.output.validation.tally import Tally
from reconciliation.output.validation.written_sums import WrittenSums
from reconciliation.solvers.passes.outcomes import coherence_limit
from reconciliation.solvers.problem import SIZE_FLOOR
from reconciliation.text import key_text, listed

ROUNDING = {"float64": 2e-15, "float32": 6e-8}  # of a written value, and of a sum of them
_DRIFT = 1e-6  # of a constraint's size


@dataclass(frozen=True, eq=False)
class Measurements:
    """All that was read back, beside what it is to be judged against."""

    model: Model
    certificate: Certificate
    recomputed: Recomputed
    tallies: Mapping[str, Tally]  # by table
    sums: WrittenSums
    strays: Sequence[str]  # files among the tables that are no part of any

    def total(self, name: str) -> float:
        return sum(tally[name] for tally in self.tallies.values())

    def where(self, name: str) -> str:
        """Point to the tables in which a figure is not zero."""
        return f"See {listed(table for table, tally in self.tallies.items() if tally[name])}."


def prove(measurements: Measurements) -> tuple[list[Check], Figures]:
    model, total = measurements.model, measurements.total
    misses = measurements.recomputed.misses(measurements.sums.by_class("total"))
    sizes = measurements.recomputed.sizes(_magnitudes(measurements))
    beyond_bounds = "Distance below zero, or beyond any other bound or hold"
    checks = [
        _check_rows(measurements),
        Check.of("finite", "Values that are not numbers", total("non_finite"), 0, measurements.where("non_finite")),
        _check_coherence(measurements, misses, sizes),
        Check.of(
            "bounds",
            beyond_bounds,
            math.sqrt(total("beyond2")),
            model.plan.validation.bounds,
            measurements.where("beyond2"),
        ),
        _check_optimality(measurements, sizes),
        *_check_second_stage(measurements, misses, sizes),
        _check_stored_constraints(measurements),
        _check_change(measurements),
    ]
    figures = Figures(
        objective=finite(measurements.sums.by_component("objective").sum()),
        residual_norm=finite(math.sqrt(dot(misses, misses))),
        negative_norm=finite(math.sqrt(total("negative2"))),
    )
    return checks, figures


def _magnitudes(measurements: Measurements) -> Floats:
    """Give the size of each class with any correction, which was solved with it and leaves its rounding behind."""
    model, magnitudes = measurements.model, measurements.sums.by_class("magnitude")
    if not model.class_terms.correction.any():
        return magnitudes
    corrected = magnitudes.copy()
    for layout in model.layouts:
        own = model.columns[layout.measures.with_own_factor]
        units, correction = magnitudes[own], model.class_terms.correction[own]
        for measure in layout.measures.names:
            columns = model.columns[measure]
            mean_factor = np.divide(magnitudes[columns], units, out=np.ones(len(units)), where=units > 0)
            corrected[columns] += mean_factor * correction
    return corrected


def _check_rows(measurements: Measurements) -> Check:
    faults = [fault for tally in measurements.tallies.values() for fault in tally.faults]
    faults += [f"{name} does not belong." for name in measurements.strays]
    miscounted = measurements.sums.miscounted_rows() + len(faults)
    return Check.of("rows", "Rows lost, added or relabelled", miscounted, 0, listed(faults, 3, separator=" "))


def _check_coherence(measurements: Measurements, misses: Floats, sizes: Floats) -> Check:
    meaning = "Worst mismatch between tables, as a share of its size"
    return _check_shares(
        "coherence", meaning, measurements, abs(misses), sizes, coherence_limit(measurements.model.plan)
    )


def _check_shares(
    name: str, meaning: str, measurements: Measurements, amounts: Floats, sizes: Floats, limit: float | None
) -> Check:
    """A constraint that is nearly all zeros is judged against its component, and not against a larger one."""
    model, (_, component) = measurements.model, measurements.recomputed.components
    mean_size = np.bincount(component, sizes)[component] / np.bincount(component)[component]
    shares = amounts / np.maximum(sizes, np.maximum(SIZE_FLOOR * mean_size, 1e-300))
    worst = f"The worst is {model.constraints.describe(int(shares.argmax()))}." if len(shares) else ""
    return Check.of(name, meaning, shares.max(initial=0), limit, worst)


def _check_optimality(measurements: Measurements, sizes: Floats) -> Check:
    dual, recomputed = measurements.certificate.dual, measurements.recomputed
    objective = measurements.sums.by_component("objective")
    if dual.second:  # where the followers take up all differences, the others' objective is zero and gives no scale
        reach = np.ones(len(objective))
        reach[recomputed.components[1]] = dual.second.reach
        objective = objective + _DRIFT * measurements.sums.by_component("objective", is_second_stage=True) / reach
    rounding = ROUNDING[measurements.model.plan.output.proven_dtype] * sizes
    gaps, limits = _gaps_and_limits(
        measurements, dual.multipliers, measurements.sums.by_component("excess"), objective, rounding
    )
    meaning = "Most by which any coherent result could be closer (the duality gap)"
    return _check_gaps("optimality", meaning, measurements, gaps, limits)


def _check_second_stage(measurements: Measurements, misses: Floats, sizes: Floats) -> Iterator[Check]:
    """The second stage takes the first one's result as given, with all that it misses."""
    second, plan = measurements.certificate.dual.second, measurements.model.plan
    if second is None:
        return
    drift = measurements.recomputed.sizes(measurements.sums.by_class("drift"))
    meaning = "Most that rows without an opinion could still give way, as a share of their tie's size"
    yield _check_shares("following", meaning, measurements, drift, sizes, _DRIFT if plan.method == "newton" else None)
    excess, objective = (measurements.sums.by_component(name, is_second_stage=True) for name in ("excess", "objective"))
    given = abs(misses) + ROUNDING[plan.output.proven_dtype] * sizes
    gaps, limits = _gaps_and_limits(measurements, second.multipliers, excess, objective, given)
    meaning = "Most by which rows without an opinion could be divided more closely (their duality gap)"
    yield _check_gaps("dividing", meaning, measurements, gaps, limits)


def _gaps_and_limits(
    measurements: Measurements, multipliers: Floats, excess: Floats, objective: Floats, free_misses: Floats
) -> tuple[Floats, Floats]:
    """Give each component's gap f(y) − g(λ), arranged so that no two large numbers are subtracted, and its limit."""
    recomputed = measurements.recomputed
    priced_misses = recomputed.by_component(recomputed.priced_misses(measurements.sums.by_class("total"), multipliers))
    allowance = recomputed.by_component(abs(multipliers) * free_misses)
    return np.maximum(excess - priced_misses, 0), measurements.model.plan.validation.optimality * objective + allowance


def _check_gaps(name: str, meaning: str, measurements: Measurements, gaps: Floats, limits: Floats) -> Check:
    """Each component is a problem of its own, so that a huge one cannot hide a small one."""
    model, (of_class, _) = measurements.model, measurements.recomputed.components
    if model.plan.method != "newton":
        return Check.of(name, meaning, gaps.sum(), None)
    if (gaps <= limits).all():
        return Check.of(name, meaning, gaps.sum(), limits.sum())
    worst = int(np.argmax(np.nan_to_num(gaps - limits, nan=np.inf)))
    column = int(np.argmax(of_class == worst))
    table = next(table for table in model.tables if column < model.columns[table].stop)
    [key] = model.tables[table].keys.records([column - model.columns[table].start])
    detail = f"That is among the rows that are tied to {table} for {key_text(key)}."
    return Check.of(name, meaning, gaps[worst], limits[worst], detail)


def _check_stored_constraints(measurements: Measurements) -> Check:
    wrong = measurements.recomputed.stored_rows_that_differ
    detail = f"The first is {measurements.model.constraints.describe(int(wrong[0]))}." if len(wrong) else ""
    return Check.of("constraints", "Stored constraints that differ from the plan's ties", len(wrong), 0, detail)


def _check_change(measurements: Measurements) -> Check:
    tables = measurements.model.plan.tables
    of_forecasts = [tally for table, tally in measurements.tallies.items() if not tables[table].shares]
    squared_change, squared_size = (sum(tally[name] for tally in of_forecasts) for name in ("change2", "y2"))
    change = math.inf if squared_change else 0.0
    if squared_size:
        change = math.sqrt(squared_change / squared_size)
    meaning = "Overall change from the teams' forecasts, ‖y−ŷ‖/‖y‖"
    return Check.of("change", meaning, change, measurements.model.plan.validation.change)
