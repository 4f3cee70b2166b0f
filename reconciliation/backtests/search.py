"""The search for each table's importance.

Importance only scales a table's variance, so one snapshot's bins serve every candidate, and no candidate reads a row.
A table with factors is solved as if it had no bounds, and only the judged snapshots are solved exactly.
A candidate is scored on a fixed sample of rows, which is all of them in a small table.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

from reconciliation.backtests.scoring import Matching
from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.moments import prices_by_row
from reconciliation.compute.arrays.rows import Rows, dot
from reconciliation.compute.workers import Workers
from reconciliation.model.model import Constraints
from reconciliation.solvers.exact import ExactSolver
from reconciliation.solvers.problem import Dual, Status
from reconciliation.solvers.summaries import BinnedProblem
from reconciliation.sources.parts import Part, PinnedTable

SAMPLED_ROWS = 100_000
_TOLERANCE = 1e-3  # of a constraint's size; Newton's last step usually lands far inside it
_FIRST_STEP = 1.5  # in the logarithm of an importance
_CAUTION = 2e-4  # the cost of straying from the start, so that noise in a flat optimum does not decide
_FLAT = 1e-4  # of the error: candidates that differ by less end the search
_REACH = 25


@dataclass(frozen=True)
class Sample:
    rows: Rows
    owner: Ints
    factors: Floats | None
    actual: Floats
    stands_for: Floats  # how many rows each one represents

    @staticmethod
    def joined(parts: Sequence["Sample"]) -> "Sample":
        names, factors = ("owner", "actual", "stands_for"), [one.factors for one in parts if one.factors is not None]
        owner, actual, stands_for = (np.concatenate([getattr(one, name) for one in parts]) for name in names)
        rows = Rows.joined([one.rows for one in parts])
        return Sample(rows, owner, np.hstack(factors) if factors else None, actual, stands_for)

    def error(self, forecast: Floats, metric: str) -> float:
        """NaN if nothing was sold."""
        error, sold = abs(forecast - self.actual), abs(self.actual)
        if metric == "wape":
            return dot(self.stands_for, error) / (dot(self.stands_for, sold) or np.nan)
        if metric == "rmse":
            return (dot(self.stands_for, error**2) / (self.stands_for.sum() or np.nan)) ** 0.5
        counted = self.stands_for * (sold > 0)
        return dot(counted, error / np.where(sold > 0, sold, 1)) / (counted.sum() or np.nan)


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


def sample_table(constraints: Constraints, source: PinnedTable, match: Matching, workers: Workers) -> Sample:
    own = constraints.slices[source.name]
    rows = constraints.counts[own][match.scored].sum()
    job = match, SAMPLED_ROWS / rows, abs(constraints.totals[own][match.scored]).sum() / rows or 1.0
    parts = workers.map(f"Sampling {source.name}", _sample_part, job, source.parts())
    return Sample.joined([one for part in parts for one in part])


@dataclass(frozen=True)
class Case:
    """One snapshot under one weighting."""

    constraints: Constraints
    problem: BinnedProblem
    samples: dict[str, Sample]


class Cases:
    """Snapshots as one problem, ready to be solved for any importance."""

    def __init__(self, cases: Sequence[Case], threads: int) -> None:
        self.tables = list(cases[0].constraints.layouts)
        problems, columns = zip(*(case.problem.rough() for case in cases))
        starts = np.cumsum([0, *map(len, columns)]).tolist()
        numbers = dict(zip(self.tables, range(len(self.tables))))
        # A cap's slack goes by one more number, after those of the tables.
        tables = (np.append(case.constraints.by_class(numbers), len(numbers)) for case in cases)
        self._table = np.concatenate([own[some] for own, some in zip(tables, columns)])
        learned = (np.append(case.constraints.importance / case.constraints.table_importance, 1) for case in cases)
        self._learned = np.concatenate([own[some] for own, some in zip(learned, columns)])
        self._offset = np.zeros(starts[-1])
        self._start: Dual | None = None
        for case, start in zip(cases, starts):
            if weights := case.constraints.class_weights:
                self._offset[start : start + len(weights.offset)] = weights.offset
        matrix = sp.block_diag([one.matrix for one in problems], format="csr")
        owner = np.concatenate([one.owner + start for one, start in zip(problems, starts)], dtype=np.int32)
        solver = ExactSolver(matrix, np.concatenate([one.rhs for one in problems]), threads)
        self._solve = solver.prepared(Rows.joined([one.rows for one in problems]), owner)
        self.samples: dict[str, Sample] = {}
        self._columns: dict[str, Ints] = {}
        for table in self.tables:
            if own := [(case, start) for case, start in zip(cases, starts) if table in case.samples]:
                by_class = [case.constraints.columns_of(table) + start for case, start in own]
                firsts, samples = np.cumsum([0, *map(len, by_class)]), [case.samples[table] for case, _ in own]
                self.samples[table] = Sample.joined(
                    [replace(one, owner=one.owner + at) for one, at in zip(samples, firsts)]
                )
                self._columns[table] = np.concatenate(by_class)[:, 0 if samples[0].factors is None else slice(None)]

    def error(self, importance: Mapping[str, float], metric: str) -> float:
        by_table = [importance[table] for table in self.tables]
        by_class = np.array([*by_table, min(by_table)])[self._table] * self._learned
        outcome = self._solve(self._start, by_class, _TOLERANCE)
        if outcome.status != Status.SOLVED:
            return np.inf
        self._start, prices = outcome.dual, outcome.dual.shadow_price / by_class - self._offset
        return overall(
            [
                one.error(one.rows.under(prices_by_row(prices[self._columns[table]], one.owner, one.factors)), metric)
                for table, one in self.samples.items()
            ]
        )


def overall(errors: Sequence[float]) -> float:
    """The geometric mean over tables, so that a tenth off any table's error counts alike."""
    usable = [max(error, 1e-300) for error in errors if np.isfinite(error)]
    return float(np.exp(np.mean(np.log(usable)))) if usable else np.inf


def _from_past_errors(cases: Cases, current: Mapping[str, float], free: list[str]) -> Floats:
    """The logarithms of importances that are inverse to each table's weighted mean squared error."""
    logs = {}
    for table, one in cases.samples.items():
        if table in free and (count := one.stands_for.sum()):
            squares = dot(one.stands_for, one.rows.weighted((one.rows.base - one.actual) ** 2))
            logs[table] = -np.log(max(squares / count, 1e-300))
    # A table with no scored rows keeps its standing among the others.
    offset = np.mean([value - np.log(current[table]) for table, value in logs.items()]) if logs else 0
    return np.array([logs.get(table, np.log(current[table]) + offset) - offset for table in free])


def search(
    cases: Cases, current: Mapping[str, float], free: list[str], metric: str, candidates: int, tick: Callable[[], None]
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
            tried[tuple(point)] = cases.error(importance(point), metric)
            tick()
        return tried[tuple(point)]

    best = start = min(guess[anchored:], present[anchored:], key=error)
    if len(start) and candidates > len(tried):
        simplex = np.vstack([start, start + _FIRST_STEP * np.eye(len(start))])
        options = {"maxfev": candidates - 1, "initial_simplex": simplex, "xatol": np.inf, "fatol": _FLAT}
        best = minimize(
            lambda point: np.log(error(point)) + _CAUTION * dot(point - start, point - start),
            start,
            method="Nelder-Mead",
            options=options,
        ).x
    rounded = {table: float(f"{value:.3g}") for table, value in importance(best).items() if table in free[anchored:]}
    return {**current, **rounded}, error(best), len(tried)
