"""The search for each table's importance.

Importance only scales a table's variance, so one snapshot's bins serve every candidate, and no candidate reads a row.
A table with factors is solved as if it had no bounds, and only the judged snapshots are solved exactly.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

from reconciliation.backtests.sampling import Sample
from reconciliation.backtests.scoring import overall
from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.rows import Rows, dot
from reconciliation.compute.workers import Workers
from reconciliation.data.measures import price_of_each_row
from reconciliation.model.model import Model
from reconciliation.model.objective.importance import Importance
from reconciliation.solvers.exact import ExactSolver
from reconciliation.solvers.problem import Dual, Status
from reconciliation.solvers.summaries import BinnedProblem

_TOLERANCE = 1e-3  # of a constraint's size; Newton's last step usually lands far inside it
_FIRST_STEP = 1.5  # in the logarithm of an importance
_CAUTION = 2e-4  # the cost of straying from the start, so that noise in a flat optimum does not decide
_FLAT = 1e-4  # of the error: candidates that differ by less end the search
_REACH = 25  # how far the first guess may lie from the present importance, as a logarithm


@dataclass(frozen=True, eq=False)
class Case:
    """One snapshot under one weighting."""

    model: Model
    problem: BinnedProblem
    samples: dict[str, Sample]  # of the tables that can be scored


class Cases:
    """Several snapshots side by side as one problem, ready to be solved for any importance."""

    def __init__(self, cases: Sequence[Case], workers: Workers) -> None:
        self._tables = list(cases[0].model.tables)
        problems, origins = zip(*(case.problem.rough() for case in cases))
        starts = np.cumsum([0, *map(len, origins)]).tolist()  # of each case's columns
        tables, importances = [], []
        self._offset = np.zeros(starts[-1])
        for case, origin, start in zip(cases, origins, starts):
            columns, terms, of_b = case.model.columns, case.model.class_terms, case.problem.columns_of_b
            # A range's slack has a column after those of B. It counts as one more table.
            numbers = columns.repeated({table: number for number, table in enumerate(self._tables)})
            tables.append(np.append(numbers[of_b], len(self._tables)).astype(int)[origin])
            by_table = columns.repeated(Importance.of(case.model.plan).by_table)
            widening = case.problem.stages.widening_of_one_round if case.problem.stages else 1
            importances.append(np.append(case.problem.importance / by_table[of_b] / widening, 1)[origin])
            self._offset[start : start + columns.width] = terms.offset
        self._table_of_column, self._class_importance = np.concatenate(tables), np.concatenate(importances)

        matrix = sp.block_diag([problem.matrix for problem in problems], format="csr")
        rhs = np.concatenate([problem.rhs for problem in problems])
        owner = np.concatenate([problem.owner + start for problem, start in zip(problems, starts)], dtype=np.int32)
        solver = ExactSolver(matrix, rhs, workers.threads, workers.limits)
        self._solve = solver.prepared(Rows.joined([problem.rows for problem in problems]), owner)
        self._last_dual: Dual | None = None

        self.samples: dict[str, Sample] = {}
        self._columns: dict[str, Ints] = {}  # by table, and then by class and measure
        for table in self._tables:
            scored = [(case, start) for case, start in zip(cases, starts) if table in case.samples]
            if scored:
                self.samples[table], self._columns[table] = _joined_samples(table, scored)

    def error(self, importance: Mapping[str, float], metric: str) -> float:
        """Solve under these importances, and give the overall error. It is infinite if there is no solution."""
        by_table = [importance[table] for table in self._tables]
        by_column = np.array([*by_table, min(by_table)])[self._table_of_column] * self._class_importance
        outcome = self._solve(self._last_dual, by_column, _TOLERANCE)
        if outcome.status != Status.SOLVED:
            return np.inf
        self._last_dual = outcome.dual
        prices, errors = outcome.dual.shadow_price / by_column - self._offset, []
        for table, sample in self.samples.items():
            row_prices = price_of_each_row(prices[self._columns[table]], sample.owner, sample.factors)
            errors.append(sample.error(sample.rows.values_at(row_prices), metric))
        return overall(errors)


def _joined_samples(table: str, cases: Sequence[tuple[Case, int]]) -> tuple[Sample, Ints]:
    """Number a table's classes on from one case to the next, and give each one's columns in the whole problem."""
    samples, columns, first_class = [], [], 0
    for case, start in cases:
        sample = case.samples[table]
        samples.append(replace(sample, owner=sample.owner + first_class))
        columns.append(case.model.columns.numbers(table) + start)
        first_class += len(columns[-1])
    return Sample.joined(samples), np.concatenate(columns)


class Best(NamedTuple):
    importance: dict[str, float]
    error: float  # on the cases
    tried: int  # the number of candidates


def search(
    cases: Cases, current: Mapping[str, float], free: list[str], metric: str, candidates: int, tick: Callable[[], None]
) -> Best:
    """Find the best importances of the `free` tables, by Nelder and Mead's method on their logarithms."""
    present, guess = np.log([current[table] for table in free]), _from_past_errors(cases, current, free)
    anchored = int(len(free) == len(current))  # only ratios matter, so then the first table stays as it is
    guess = np.clip(guess + anchored * (present[:1] - guess[:1]), present - _REACH, present + _REACH)
    varied = free[anchored:]
    errors: dict[tuple[float, ...], float] = {}

    def importance_at(point: Floats) -> dict[str, float]:
        return dict(zip(varied, np.exp(point).tolist()))

    def error_at(point: Floats) -> float:
        if tuple(point) not in errors:
            errors[tuple(point)] = cases.error({**current, **importance_at(point)}, metric)
            tick()
        return errors[tuple(point)]

    best = start = min(guess[anchored:], present[anchored:], key=error_at)
    if varied and candidates > len(errors):
        simplex = np.vstack([start, start + _FIRST_STEP * np.eye(len(start))])
        options = {"maxfev": candidates - 1, "initial_simplex": simplex, "xatol": np.inf, "fatol": _FLAT}
        best = minimize(
            lambda point: np.log(error_at(point)) + _CAUTION * dot(point - start, point - start),
            start,
            method="Nelder-Mead",
            options=options,
        ).x
    rounded = {table: float(f"{importance:.3g}") for table, importance in importance_at(best).items()}
    return Best({**current, **rounded}, error_at(best), len(errors))


def _from_past_errors(cases: Cases, current: Mapping[str, float], free: list[str]) -> Floats:
    """Guess the logarithms of the importances, as inverse to each table's weighted mean squared error."""
    guesses = {}
    for table, sample in cases.samples.items():
        rows = sample.stands_for.sum()
        if table in free and rows:
            squares = dot(sample.stands_for, sample.rows.weighted((sample.rows.base - sample.actual) ** 2))
            guesses[table] = -np.log(max(squares / rows, 1e-300))
    # A table with no scored rows keeps its standing among the others.
    offset = np.mean([guess - np.log(current[table]) for table, guess in guesses.items()]) if guesses else 0
    return np.array([guesses.get(table, np.log(current[table]) + offset) - offset for table in free])
