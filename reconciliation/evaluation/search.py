"""The search for each table's importance.

Importance only scales a table's variance, so one snapshot's bins serve every candidate, and no candidate reads a row.
A table with factors is solved as if it had no bounds, and only the judged snapshots are solved exactly.
A candidate is scored on a fixed sample of rows, which is all of them in a small table.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from reconciliation.arrays import Floats, Ints
from reconciliation.arrays.moments import prices_by_row
from reconciliation.arrays.rows import Rows, dot
from reconciliation.compute.workers import Workers
from reconciliation.constraints.model import Constraints
from reconciliation.evaluation.scoring import Matching
from reconciliation.solvers.problem import Dual, Outcome, Status
from reconciliation.tables.source import Part, Source

SAMPLED_ROWS = 100_000
_TOLERANCE = 1e-3  # of a constraint's size; Newton's last step usually lands far inside it
_FIRST_STEP = 1.5  # in the logarithm of an importance
_CAUTION = 2e-4  # the cost of straying from the start, so that noise in a flat optimum does not decide
_REACH = 25


@dataclass(frozen=True)
class Sample:
    rows: Rows
    owner: Ints
    factors: Floats | None
    actual: Floats
    stands_for: Floats  # how many rows each one represents

    def error(self, forecast: Floats, metric: str) -> tuple[float, float]:
        """The metric's numerator and denominator, to be summed over snapshots."""
        error, sold = abs(forecast - self.actual), abs(self.actual)
        if metric == "wape":
            return dot(self.stands_for, error), dot(self.stands_for, sold)
        if metric == "rmse":
            return dot(self.stands_for, error**2), self.stands_for.sum()
        counted = self.stands_for * (sold > 0)
        return dot(counted, error / np.where(sold > 0, sold, 1)), counted.sum()


def _sample_part(job: tuple[Matching, float, float], part: Part) -> list[Sample]:
    match, share, mean = job
    random, samples = np.random.default_rng(part.number), []
    for rows, owner, factors, actual, _ in match.of_part(part):
        # Large rows carry most of the error, and so are the likeliest to be kept.
        chance = np.minimum(share * (1 + abs(rows.base) / mean) / 2, 1) if share < 1 else np.ones(len(owner))
        kept = np.flatnonzero(random.random(len(owner)) < chance)
        samples.append(
            Sample(
                rows.take(kept),
                owner[kept],
                None if factors is None else factors[:, kept],
                actual[kept],
                1 / chance[kept],
            )
        )
    return samples


def sample_table(constraints: Constraints, source: Source, match: Matching, workers: Workers) -> Sample:
    own = constraints.slices[source.name]
    rows = constraints.counts[own][match.scored].sum()
    job = match, SAMPLED_ROWS / rows, abs(constraints.totals[own][match.scored]).sum() / rows or 1.0
    found = [one for part in workers.map(f"Sampling {source.name}", _sample_part, job, source.parts()) for one in part]
    owner, actual, stands_for = (
        np.concatenate([getattr(one, name) for one in found]) for name in ("owner", "actual", "stands_for")
    )
    factors = [one.factors for one in found if one.factors is not None]
    return Sample(
        Rows.joined([one.rows for one in found]), owner, np.hstack(factors) if factors else None, actual, stands_for
    )


@dataclass
class Case:
    """One snapshot, ready to be solved for any importance."""

    constraints: Constraints
    solve: Callable[[Dual | None, Floats, float], Outcome]
    samples: dict[str, Sample]
    start: Dual | None = None

    def errors(self, importance: Mapping[str, float], metric: str) -> dict[str, tuple[float, float]] | None:
        by_class = self.constraints.by_class(importance)
        outcome = self.solve(self.start, by_class, _TOLERANCE)
        if outcome.status != Status.SOLVED:
            return None
        self.start, shadow_price = outcome.dual, outcome.dual.shadow_price[: len(by_class)] / by_class
        return {
            table: one.error(
                one.rows.under(prices_by_row(self.constraints.of_table(table, shadow_price), one.owner, one.factors)),
                metric,
            )
            for table, one in self.samples.items()
        }


def overall(errors: Sequence[float]) -> float:
    """The geometric mean over tables, so that a tenth off any table's error counts alike."""
    usable = [max(error, 1e-300) for error in errors if np.isfinite(error)]
    return float(np.exp(np.mean(np.log(usable)))) if usable else np.inf


def _fit_error(cases: Sequence[Case], importance: Mapping[str, float], metric: str) -> float:
    totals: dict[str, Floats] = {}
    for case in cases:
        if (errors := case.errors(importance, metric)) is None:
            return np.inf
        totals |= {table: totals.get(table, 0) + np.array(parts) for table, parts in errors.items()}
    return overall([(top / bottom) ** (0.5 if metric == "rmse" else 1) for top, bottom in totals.values() if bottom])


def _from_past_errors(cases: Sequence[Case], current: Mapping[str, float], free: list[str]) -> Floats:
    """The logarithms of importances that are inverse to each table's weighted mean squared error."""
    logs = {}
    for table in free:
        samples = [case.samples[table] for case in cases if table in case.samples]
        squares = sum(dot(one.stands_for, one.rows.weighted((one.rows.base - one.actual) ** 2)) for one in samples)
        if count := sum(one.stands_for.sum() for one in samples):
            logs[table] = -np.log(max(squares / count, 1e-300))
    # A table with no scored rows keeps its standing among the others.
    offset = np.mean([value - np.log(current[table]) for table, value in logs.items()]) if logs else 0
    return np.array([logs.get(table, np.log(current[table]) + offset) - offset for table in free])


def search(
    cases: Sequence[Case], current: Mapping[str, float], free: list[str], metric: str, candidates: int
) -> tuple[dict[str, float], float, int]:
    """The best importance of the `free` tables, its error on the cases, and the number of candidates tried."""
    present, guess = np.log([current[table] for table in free]), _from_past_errors(cases, current, free)
    anchored = int(len(free) == len(current))  # only ratios matter, so the first table stays as it is
    guess = np.clip(guess + anchored * (present[:1] - guess[:1]), present - _REACH, present + _REACH)
    tried: dict[tuple[float, ...], float] = {}

    def importance(point: Floats) -> dict[str, float]:
        return {**current, **dict(zip(free[anchored:], np.exp(point).tolist()))}

    def error(point: Floats) -> float:
        if tuple(point) not in tried:
            tried[tuple(point)] = _fit_error(cases, importance(point), metric)
        return tried[tuple(point)]

    best = start = min(guess[anchored:], present[anchored:], key=error)
    if len(start) and candidates > len(tried):
        simplex = np.vstack([start, start + _FIRST_STEP * np.eye(len(start))])
        options = {"maxfev": candidates - 1, "initial_simplex": simplex, "xatol": 0.01, "fatol": 1e-6}
        best = minimize(
            lambda point: np.log(error(point)) + _CAUTION * dot(point - start, point - start),
            start,
            method="Nelder-Mead",
            options=options,
        ).x
    return (
        {
            table: float(f"{value:.3g}") if table in free[anchored:] else value
            for table, value in importance(best).items()
        },
        error(best),
        len(tried),
    )
