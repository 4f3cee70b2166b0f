"""Tells whether what was found on summaries, be it an answer or a conflict, also holds for the rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.compute.arrays.bins import Bins
from reconciliation.solvers.conflicts import SLOPE_NOISE, class_ranges, exceeds_rounding
from reconciliation.solvers.problem import ROUNDING, SIZE_FLOOR, TOLERANCE, Conflict, Dual, Problem
from reconciliation.solvers.subsystems import component_numbers
from reconciliation.solvers.summaries import BinnedProblem

_GAP = 1e-8  # of a component's objective
_NEARLY = 4  # an error within this ratio of its limit is taken to matter


def error_bounds(binned: BinnedProblem, bins: list[tuple[str, Bins]], row_prices: Floats) -> Floats:
    """Return the most by which each class's bins can differ from its rows, at these prices."""
    error_bound = np.zeros(binned.matrix.shape[1])
    for table, table_bins in bins:
        classes = binned.slices[table]
        error_bound[classes] += table_bins.error_bound(row_prices[classes])
    return error_bound


def uncertain_classes(problem: Problem, dual: Dual, error_bound: Floats) -> Flags:
    """Flag the classes whose bins could put a residual of the rows past the tolerance, or matter to the duality gap."""
    if not error_bound.any():
        return np.zeros(len(error_bound), bool)
    error_bound = np.pad(error_bound, (0, len(dual.shadow_price) - len(error_bound)))  # further classes are exact
    rows = problem.rows
    y = rows.values_at(dual.shadow_price[problem.owner])

    magnitudes = problem.totals(abs(rows.base) + abs(y))
    sizes = problem.magnitudes @ magnitudes
    possible_residual = problem.magnitudes @ error_bound
    allowed_residual = TOLERANCE * np.maximum(sizes, SIZE_FLOOR**3 * sizes.mean())

    _, component = component_numbers(problem.matrix)
    change = y - rows.base
    objective = problem.totals(change * rows.weighted(change)) / 2
    possible_gap = abs(dual.shadow_price) * error_bound
    allowed_gap = np.bincount(component, _GAP * objective + ROUNDING * abs(dual.shadow_price) * magnitudes)
    if (possible_residual <= allowed_residual).all() and (np.bincount(component, possible_gap) <= allowed_gap).all():
        return np.zeros(len(error_bound), bool)

    # Those that come near either limit are taken too, so that the next answer's small moves do not call for a pass.
    is_inexact = error_bound > 0
    matters_to_residual = problem.magnitudes.T @ (possible_residual > allowed_residual / _NEARLY) > 0
    gap_per_class = allowed_gap / (_NEARLY * np.maximum(np.bincount(component, is_inexact), 1))
    matters_to_gap = possible_gap > gap_per_class[component]
    return (matters_to_residual | matters_to_gap) & is_inexact


def verify_conflict_on_rows(
    binned: BinnedProblem, problem: Problem, conflict: Conflict, least_sum: Callable[[str, Floats, Floats], Floats]
) -> Conflict | None:
    """Return a conflict with the shortfall that the rows give it, or None if it holds only for their moments.

    `least_sum` runs a pass over a table with factors. Bins need none, since their bounds are those of their rows.
    """
    matrix = problem.matrix[conflict.constraints]
    slopes = matrix.T @ conflict.weights
    noise = SLOPE_NOISE * (abs(matrix).T @ abs(conflict.weights))

    # B's columns come first, then the further classes of the moments, and then the slacks of the caps.
    is_exact = np.ones(len(slopes), bool)
    is_exact[binned.matrix.shape[1] : len(slopes) - len(binned.caps.constraints)] = False
    least_of_rows = 0.0
    magnitude_of_rows = 0.0
    for name, table in binned.factor_tables.items():
        is_exact[table.columns] = False
        least, magnitude = least_sum(name, slopes[table.columns], noise[table.columns])
        least_of_rows += least
        magnitude_of_rows += magnitude

    used = is_exact & (abs(slopes) > noise)
    class_terms = slopes[used] * class_ranges(problem).minimising(slopes)[used]
    terms = np.append(class_terms, -conflict.weights * problem.rhs[conflict.constraints])
    shortfall = float(least_of_rows + terms.sum())
    if not exceeds_rounding(shortfall, magnitude_of_rows + abs(terms).sum()):
        return None
    return replace(conflict, shortfall=shortfall)
