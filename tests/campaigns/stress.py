"""Solves seeded problems whose feasibility is known by construction.

    python -m tests.campaigns.stress [COUNT] [FIRST_SEED]

An answer is judged here, in extended precision, by the duality gap. Nothing is taken from the solver but y and λ.
For every twenty of them, one plan with factors, caps, `to_date` and whole units goes from files to files.
"""

import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp

from reconciliation import solve
from reconciliation.compute.arrays._bins import BinSums
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.compute.arrays._survey import add_coarse
from reconciliation.compute.arrays.bins import Bins
from reconciliation.compute.arrays.rows import Rows
from reconciliation.solvers.linear import choice
from reconciliation.solvers.passes._refine import add_fine
from reconciliation.solvers.problem import Dual
from reconciliation.solvers.refinement import solve_by_passes
from reconciliation.solvers.summaries import BinnedProblem, Progress
from tests.support import planning, rules, stores, supply, teams


@dataclass
class Case:
    """A problem whose row i is in class `owner[i]`. If it is `binned`, the classes of its first table are large."""

    base: np.ndarray
    variance: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    owner: np.ndarray
    by_class: sp.csr_array
    b: np.ndarray
    feasible: bool
    binned: bool


@dataclass
class Tables:
    """Tables that each add up the cells of one cube, and the ties between them."""

    keys: list  # for each table, the class that each cell counts in
    starts: np.ndarray  # each table's first class among all, and then the number of classes
    ties: np.ndarray  # B

    def has_class(self, table):
        """Flag the classes of one table."""
        classes = np.arange(self.starts[-1])
        return (self.starts[table] <= classes) & (classes < self.starts[table + 1])


def _starts(keys):
    return np.cumsum([0, *(key.max() + 1 for key in keys)])


def _views(random):
    """Draw overlapping views of one cube, and tie every two of them."""
    shape = random.integers(2, 5, random.integers(2, 5))
    cells = np.indices(shape).reshape(len(shape), -1)
    views = [np.flatnonzero(random.random(len(shape)) < 0.6) for _ in range(random.integers(2, 6))]

    def key(axes):
        return np.ravel_multi_index(cells[axes], shape[axes]) if len(axes) else np.zeros(cells.shape[1], int)

    keys = [key(axes) for axes in views]
    starts = _starts(keys)
    blocks = []
    for first, second in combinations(range(len(views)), 2):
        shared = key(np.intersect1d(views[first], views[second]))
        block = np.zeros((shared.max() + 1, starts[-1]))
        block[shared, starts[first] + keys[first]] = 1
        block[shared, starts[second] + keys[second]] = -1
        blocks.append(block)
    return Tables(keys, starts, np.vstack(blocks))


def _crossed(random):
    """Draw cells that each store may or may not carry, and tie them to their totals over each dimension."""
    shape = random.integers(3, [25, 25]) if random.random() < 0.5 else random.integers(2, [9, 9, 6])
    cells = np.indices(shape).reshape(len(shape), -1)
    is_carried = random.random(cells.shape[1]) < random.choice([0.3, 0.7, 1])
    cells = cells[:, is_carried | (cells[0] == 0)]
    cell_count = cells.shape[1]
    keys = [np.arange(cell_count)]
    for axis in range(len(shape)):
        _, key = np.unique(np.delete(cells, axis, 0), axis=1, return_inverse=True)
        keys.append(key.ravel())
    starts = _starts(keys)
    total_count = starts[-1] - cell_count
    ties = np.hstack([np.zeros((total_count, cell_count)), -np.eye(total_count)])
    for start, key in zip(starts[1:], keys[1:]):
        ties[start - cell_count + key, keys[0]] = 1
    return Tables(keys, starts, ties)


def is_crossed(seed):
    return seed % 8 == 7


def _cube(random, cells):
    """Draw the cells' true values, and return them with their middle scale.

    They have either one scale from 1e-9 to 1e9 with some scatter around it, or that whole range within one problem.
    """
    decades = random.choice([1, 2, 4, 6, 18])
    middle = random.uniform(-9 + decades / 2, 9 - decades / 2)
    cube = 10 ** (middle + decades * random.uniform(-0.5, 0.5, cells))
    is_zero = random.random(cells) <= random.choice([0, 0.3, 0.6])
    return np.where(is_zero, 0, cube), 10**middle


def _flags(random, size, share):
    return random.random(size) < share


def _forecasts(random, truth, table, tables, scale):
    """Draw forecasts that miss by row and by table. Some are for what does not sell, and some are zero or negative."""
    size = len(truth)
    noise = random.choice([1e-6, 0.05, 0.5, 1.5])
    base = truth * random.lognormal(0, noise, size) * random.lognormal(0, noise, tables)[table]
    is_invented = _flags(random, size, 0.2) & (truth == 0)
    base = np.where(is_invented, scale * random.random(size), base)
    is_zero = _flags(random, size, random.choice([0, 0.1, 0.4]))
    is_negative = _flags(random, size, random.choice([0, 0.15]))
    return base * np.select([is_zero, is_negative], [0, -1], 1)


def _bounds_and_holds(random, truth):
    """Draw lower and upper bounds that the truth keeps to, some of them only just, and flags for the held rows."""
    size = len(truth)
    if random.random() >= 0.5:
        return np.zeros(size), np.full(size, np.inf), np.zeros(size, bool)
    has_lower = _flags(random, size, 0.2)
    near_lower = truth * random.choice([0.5, 0.99, 1], size)
    has_no_lower = _flags(random, size, 0.1)
    lower = np.select([has_lower, has_no_lower], [near_lower, -np.inf], 0)
    has_upper = _flags(random, size, 0.3)
    upper = np.where(has_upper, truth * random.choice([1, 1.01, 2], size), np.inf)
    return lower, upper, _flags(random, size, random.choice([0, 0.1, 0.3]))


def _constraints(random, tables, cube, totals, scale, feasible):
    """Return B and b: the ties, and at times an override that the truth meets, or else two that conflict."""
    last_table = len(tables.keys) - 1
    is_overridden = tables.has_class(last_table) & _flags(random, len(totals), 0.5)
    zeros = np.zeros(len(tables.ties))
    if not feasible:  # two tables that must agree are told to have different grand totals
        overrides = [tables.has_class(0), tables.has_class(last_table)]
        targets = [cube.sum(), (cube.sum() or scale) * (1 + 10 ** random.uniform(-4, 1))]
        return np.vstack([tables.ties, *overrides]), np.append(zeros, targets)
    if random.random() < 0.3:
        override = is_overridden.astype(float)
        return np.vstack([tables.ties, override]), np.append(zeros, override @ totals)
    return tables.ties, zeros


def make_case(seed):
    """Draw a problem around a coherent truth. Tests name hard seeds, so the order of the draws must not change."""
    random = np.random.default_rng(seed)
    tables = _crossed(random) if is_crossed(seed) else _views(random)
    cube, scale = _cube(random, len(tables.keys[0]))
    totals = np.concatenate([np.bincount(key, cube) for key in tables.keys])

    binned = seed % 5 == 0 and not is_crossed(seed)
    rows_per_large_class = random.integers(50, 20_000 // tables.starts[1] + 51)
    counts = np.where(tables.has_class(0) & binned, rows_per_large_class, 1)
    owner = np.repeat(np.arange(len(totals)), counts)
    table = np.searchsorted(tables.starts, owner, "right") - 1
    shares = random.lognormal(0, 2, len(owner))
    truth = totals[owner] * (shares / np.bincount(owner, shares)[owner])

    base = _forecasts(random, truth, table, len(tables.keys), scale)
    lower, upper, held = _bounds_and_holds(random, truth)
    if is_crossed(seed) and random.random() < 0.4:
        held |= table > random.integers(0, 2)  # whole tables of totals
    feasible = random.random() > 0.15
    by_class, b = _constraints(random, tables, cube, totals, scale, feasible)

    power = random.choice([0, 1, 2])
    epsilon = 1 if power == 2 else 0
    importance = 10.0 ** random.integers(0, 6, len(tables.keys))
    variance = (abs(base) + epsilon) ** power / importance[table]
    held |= variance == 0
    base = np.where(held, truth, base)
    variance = np.where(held, 0, variance)
    return Case(base, variance, lower, upper, owner, sp.csr_array(by_class), b, feasible, binned)


def solved(case):
    """Return the status, y and λ: through `solve()`, or for large classes through passes over bins."""
    if not case.binned:
        with np.errstate(divide="ignore"):
            solution = solve(
                case.base, case.by_class, 1 / case.variance, b=case.b, lower=case.lower, upper=case.upper, threads=1
            )
        return solution.status, solution.y, solution.multipliers
    rows = Rows(case.base, case.variance, case.lower, case.upper)
    classes = case.by_class.shape[1]
    held = case.variance == 0
    columns = RowColumns(case.base, case.lower, case.upper, importance=1 / np.where(held, 1, case.variance), held=held)
    owner = case.owner.astype(np.int32)
    every_class = np.arange(classes, dtype=np.int32)

    def binned(add, *cuts):
        running = BinSums(None, None, spans=bool(cuts))
        add(running, columns, owner, every_class, *cuts)
        return Bins.of(running)

    coarse = {"all": binned(add_coarse)}
    problem = BinnedProblem(case.by_class, case.b, np.ones(classes), {"all": slice(0, classes)}, coarse)
    progress = Progress(Dual.zero(case.by_class))
    passes = SimpleNamespace(rebin=lambda number, table, cuts: binned(add_fine, cuts))
    outcome, _ = solve_by_passes(problem, progress, passes, lambda _: None, 1)
    return outcome.status, rows.values_at(outcome.dual.shadow_price[case.owner]), outcome.dual.multipliers


def is_optimal(case, y, multipliers):
    """Tell whether y is coherent and within bounds, and the multipliers prove its duality gap small."""
    wide = np.longdouble
    matrix = case.by_class.toarray().astype(wide)
    base = case.base.astype(wide)
    y = y.astype(wide)
    multipliers = multipliers.astype(wide)
    firsts = np.flatnonzero(np.diff(case.owner, prepend=-1))
    moves = case.variance > 0

    def objective(values):
        return ((values - base)[moves] ** 2 / case.variance[moves]).sum() / 2

    def residual(values):
        return matrix @ np.add.reduceat(values, firsts) - case.b

    sizes = abs(matrix) @ np.add.reduceat(abs(base) + abs(y), firsts)
    best = np.clip(base - case.variance * (matrix.T @ multipliers)[case.owner], case.lower, case.upper)
    gap = objective(y) - objective(best) - multipliers @ residual(best)
    is_coherent = (abs(residual(y)) <= 1e-8 * np.maximum(sizes, 1e-6 * sizes.mean())).all()
    is_within_bounds = ((case.lower <= y) & (y <= case.upper) & (moves | (y == base))).all()
    return is_coherent and is_within_bounds and gap <= 1e-6 * objective(y) + 2e-15 * abs(multipliers) @ sizes


def verdict(seed):
    """Solve one problem, and say how that went. A verdict in capitals is a failure."""
    case = make_case(seed)
    with patch.object(choice, "is_quick_to_factorise", lambda _: not is_crossed(seed)):  # as if it were large
        status, y, multipliers = solved(case)
    if status == "solved":
        return "solved" if case.feasible and is_optimal(case, y, multipliers) else "WRONGLY SOLVED"
    if status == "infeasible":
        return "WRONGLY INFEASIBLE" if case.feasible else "proven infeasible"
    return "FEASIBLE, NOT CONVERGED" if case.feasible else "INFEASIBLE, NOT PROVEN"


def main(count=10_000, first=0):
    plans = range(first // 20, (first + count) // 20)
    return max(
        judged("problems", verdict, range(first, first + count)),
        judged("plans", planning.verdict, plans),
        judged("swept plans", stores.verdict, plans),
        judged("merged plans", teams.verdict, plans),
        judged("plans with rules", rules.verdict, plans),
        judged("plans with stocks, shares and `smooth`", supply.verdict, plans),
    )


def _or_unjudged(judge, seed):
    """Judge one seed. Its exception must not cost the other verdicts."""
    try:
        return judge(seed)
    except Exception as error:
        print(seed, repr(error)[:400], flush=True)
        return "UNJUDGED"


def judged(what, judge, seeds):
    """Print how often each verdict comes, and return 1 if any is a failure."""
    started = time.monotonic()
    with ProcessPoolExecutor() as pool:
        verdicts = list(pool.map(partial(_or_unjudged, judge), seeds, chunksize=10))
    for name, times in Counter(verdicts).most_common():
        examples = ""
        if name.isupper():
            examples = [seed for seed, outcome in zip(seeds, verdicts) if outcome == name][:20]
        print(f"{times:>7,}  {name}  {examples}")
    print(f"{len(seeds):,} {what} in {time.monotonic() - started:.0f} s")
    return int(any(name.isupper() for name in verdicts))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
