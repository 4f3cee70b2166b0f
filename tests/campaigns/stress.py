"""Seeded problems whose feasibility is known by construction: `python -m tests.campaigns.stress [COUNT] [FIRST_SEED]`.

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
from reconciliation.solvers import factoring
from reconciliation.solvers.passes._refine import add_fine
from reconciliation.solvers.problem import Dual
from reconciliation.solvers.refinement import solve_by_passes
from reconciliation.solvers.summaries import BinnedProblem, Progress
from tests.support import planning


@dataclass
class Case:
    base: np.ndarray
    variance: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    owner: np.ndarray
    by_class: sp.csr_array
    b: np.ndarray
    feasible: bool
    binned: bool


def _views(random):
    """Overlapping views of one cube, every two of them tied: the cube's cells in each row, and B."""
    shape = random.integers(2, 5, random.integers(2, 5))
    cells = np.indices(shape).reshape(len(shape), -1)
    views = [np.flatnonzero(random.random(len(shape)) < 0.6) for _ in range(random.integers(2, 6))]

    def key(axes):
        return np.ravel_multi_index(cells[axes], shape[axes]) if len(axes) else np.zeros(cells.shape[1], int)

    keys = [key(axes) for axes in views]
    starts, blocks = np.cumsum([0, *(one.max() + 1 for one in keys)]), []
    for first, second in combinations(range(len(views)), 2):
        shared = key(np.intersect1d(views[first], views[second]))
        blocks.append(np.zeros((shared.max() + 1, starts[-1])))
        blocks[-1][shared, starts[first] + keys[first]] = 1
        blocks[-1][shared, starts[second] + keys[second]] = -1
    return keys, starts, np.vstack(blocks)


def _crossed(random):
    """The same for cells that each store may or may not carry, each tied to its totals over one dimension."""
    shape = random.integers(3, [25, 25]) if random.random() < 0.5 else random.integers(2, [9, 9, 6])
    cells = np.indices(shape).reshape(len(shape), -1)
    cells = cells[:, (random.random(cells.shape[1]) < random.choice([0.3, 0.7, 1])) | (cells[0] == 0)]
    keys = [np.arange(cells.shape[1])]
    keys += [np.unique(np.delete(cells, axis, 0), axis=1, return_inverse=True)[1].ravel() for axis in range(len(shape))]
    starts = np.cumsum([0, *(one.max() + 1 for one in keys)])
    by_class = np.hstack([np.zeros((starts[-1] - starts[1], starts[1])), -np.eye(starts[-1] - starts[1])])
    for start, key in zip(starts[1:], keys[1:]):
        by_class[start - starts[1] + key, keys[0]] = 1
    return keys, starts, by_class


def is_crossed(seed):
    return seed % 8 == 7


def make_case(seed):
    random = np.random.default_rng(seed)
    keys, starts, by_class = (_crossed if is_crossed(seed) else _views)(random)
    # Either one scale from 1e-9 to 1e9 with a spread around it, or that whole range within one problem.
    decades = random.choice([1, 2, 4, 6, 18])
    middle = random.uniform(-9 + decades / 2, 9 - decades / 2)
    cube = 10 ** (middle + decades * random.uniform(-0.5, 0.5, len(keys[0])))
    cube *= random.random(len(cube)) > random.choice([0, 0.3, 0.6])
    totals = np.concatenate([np.bincount(one, cube) for one in keys])
    binned = seed % 5 == 0 and not is_crossed(seed)
    counts = np.where((np.arange(len(totals)) < starts[1]) & binned, random.integers(50, 20_000 // starts[1] + 51), 1)
    owner = np.repeat(np.arange(len(totals)), counts)
    shares = random.lognormal(0, 2, len(owner))
    truth = totals[owner] * (shares / np.bincount(owner, shares)[owner])  # coherent, so the case is feasible
    size, table = len(truth), np.searchsorted(starts, owner, "right") - 1

    def some(share):
        return random.random(size) < share

    noise = random.choice([1e-6, 0.05, 0.5, 1.5])
    base = truth * random.lognormal(0, noise, size) * random.lognormal(0, noise, len(keys))[table]
    base = np.where(some(0.2) & (truth == 0), 10**middle * random.random(size), base)
    base *= np.where(some(random.choice([0, 0.1, 0.4])), 0, np.where(some(random.choice([0, 0.15])), -1, 1))
    lower, upper, held = np.zeros(size), np.full(size, np.inf), np.zeros(size, bool)
    if random.random() < 0.5:
        lower = np.where(some(0.2), truth * random.choice([0.5, 0.99, 1], size), np.where(some(0.1), -np.inf, 0))
        upper = np.where(some(0.3), truth * random.choice([1, 1.01, 2], size), np.inf)
        held = some(random.choice([0, 0.1, 0.3]))
    if is_crossed(seed) and random.random() < 0.4:
        held = held | (table > random.integers(0, 2))  # whole tables of totals
    b, feasible = np.zeros(len(by_class)), random.random() > 0.15
    overrides = [np.where((np.arange(len(totals)) >= starts[-2]) & (random.random(len(totals)) < 0.5), 1.0, 0)]
    targets = [overrides[0] @ totals]
    if not feasible:  # two tables that must agree are told to have different grand totals
        overrides = [
            np.where((np.arange(len(totals)) >= starts[at]) & (np.arange(len(totals)) < starts[at + 1]), 1.0, 0)
            for at in (0, len(keys) - 1)
        ]
        targets = [cube.sum(), (cube.sum() or 10**middle) * (1 + 10 ** random.uniform(-4, 1))]
    if not feasible or random.random() < 0.3:
        by_class, b = np.vstack([by_class, *overrides]), np.append(b, targets)
    power = random.choice([0, 1, 2])
    variance = (abs(base) + (power == 2)) ** power / (10.0 ** random.integers(0, 6, len(keys)))[table]
    held |= variance == 0
    return Case(
        np.where(held, truth, base),
        np.where(held, 0, variance),
        lower,
        upper,
        owner,
        sp.csr_array(by_class),
        b,
        feasible,
        binned,
    )


def solved(case):
    """The status, y and λ: through `solve()`, or for large classes through passes over bins."""
    if not case.binned:
        with np.errstate(divide="ignore"):
            found = solve(
                case.base, case.by_class, 1 / case.variance, b=case.b, lower=case.lower, upper=case.upper, threads=1
            )
        return found.status, found.y, found.multipliers
    rows, classes = Rows(case.base, case.variance, case.lower, case.upper), case.by_class.shape[1]
    held = case.variance == 0
    columns = RowColumns(case.base, case.lower, case.upper, importance=1 / np.where(held, 1, case.variance), held=held)
    owner, every_class = case.owner.astype(np.int32), np.arange(classes, dtype=np.int32)

    def binned(add, *cuts):
        running = BinSums(None, None, spans=bool(cuts))
        add(running, columns, owner, every_class, *cuts)
        return Bins.of(running)

    coarse = {"all": binned(add_coarse)}
    problem = BinnedProblem(case.by_class, case.b, np.ones(classes), {"all": slice(0, classes)}, coarse)
    progress = Progress(Dual.zero(case.by_class))
    passes = SimpleNamespace(rebin=lambda _, cuts: binned(add_fine, cuts))
    outcome = solve_by_passes(problem, progress, passes, lambda _: None, 1)
    return outcome.status, rows.under(outcome.dual.shadow_price[case.owner]), outcome.dual.multipliers


def is_optimal(case, y, multipliers):
    wide = np.longdouble
    matrix, base, y, multipliers = (
        case.by_class.toarray().astype(wide),
        case.base.astype(wide),
        y.astype(wide),
        multipliers.astype(wide),
    )
    firsts, moves = np.flatnonzero(np.diff(case.owner, prepend=-1)), case.variance > 0

    def objective(values):
        return ((values - base)[moves] ** 2 / case.variance[moves]).sum() / 2

    def residual(values):
        return matrix @ np.add.reduceat(values, firsts) - case.b

    sizes = abs(matrix) @ np.add.reduceat(abs(base) + abs(y), firsts)
    best = np.clip(base - case.variance * (matrix.T @ multipliers)[case.owner], case.lower, case.upper)
    gap = objective(y) - objective(best) - multipliers @ residual(best)
    return (
        (abs(residual(y)) <= 1e-8 * np.maximum(sizes, 1e-6 * sizes.mean())).all()
        and ((case.lower <= y) & (y <= case.upper) & (moves | (y == base))).all()
        and gap <= 1e-6 * objective(y) + 2e-15 * abs(multipliers) @ sizes
    )


def verdict(seed):
    case = make_case(seed)
    with patch.object(factoring, "is_quick_to_factor", lambda _: not is_crossed(seed)):  # as if it were large
        status, y, multipliers = solved(case)
    if status == "solved":
        return "solved" if case.feasible and is_optimal(case, y, multipliers) else "WRONGLY SOLVED"
    if status == "infeasible":
        return "WRONGLY INFEASIBLE" if case.feasible else "proven infeasible"
    return "FEASIBLE, NOT CONVERGED" if case.feasible else "INFEASIBLE, NOT PROVEN"


def main(count=10_000, first=0):
    plans = range(first // 20, (first + count) // 20)
    return max(judged("problems", verdict, range(first, first + count)), judged("plans", planning.verdict, plans))


def _or_unjudged(judge, seed):
    """One seed's exception must not cost the other verdicts."""
    try:
        return judge(seed)
    except Exception as error:
        print(seed, repr(error)[:400], flush=True)
        return "UNJUDGED"


def judged(what, judge, seeds):
    started = time.monotonic()
    with ProcessPoolExecutor() as pool:
        verdicts = list(pool.map(partial(_or_unjudged, judge), seeds, chunksize=10))
    for name, times in Counter(verdicts).most_common():
        examples = [seed for seed, one in zip(seeds, verdicts) if one == name][:20] if name.isupper() else ""
        print(f"{times:>7,}  {name}  {examples}")
    print(f"{len(seeds):,} {what} in {time.monotonic() - started:.0f} s")
    return int(any(name.isupper() for name in verdicts))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
