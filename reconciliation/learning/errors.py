"""Estimates from the teams' past errors each table's bias, each series' variance, and the errors that series share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Flags, Floats, Hashes, Ints, sums
from reconciliation.compute.arrays.keys import narrow
from reconciliation.learning.outline import Outline, renumbered
from reconciliation.learning.variance_law import VarianceLaw, fit_variance_law
from reconciliation.learning.wild import Misses

LEAST_SNAPSHOTS = 3
_MOST_BIAS = 2.0  # beyond this the actuals more likely count something else
LEAST_VARIANCE = 1e-6  # of the typical one, without history
_PRIOR_ERRORS = 2.0  # errors' worth of its table's variance, for a series of that volume
DEAD_SHARE = 1e-4  # of its variance is left to a series that is neither forecast nor selling

# The principal components.
_MOST_COMPONENTS = 10
_DATA_PER_COMPONENT = 3  # occasions, and as many series
_SPARE_VECTORS = 5
_SUBSPACE_ITERATIONS = 3
_DENSE_CELLS_PER_ERROR = 4

_COLUMNS_BY_ERROR = ("snapshot", "last", "table", "series", "occasion", "base", "actual", "disagreement", "place")


@dataclass(frozen=True, eq=False)
class Errors:
    """Past forecasts of classes, with their actuals, in the order in which they became known."""

    # By series.
    hashes: Hashes  # in order
    series_table: Ints
    series_grain: Ints

    # By forecast.
    snapshot: Ints
    last: Ints  # day of its period
    table: Ints
    series: Ints
    occasion: Ints  # a snapshot's forecast of a period
    base: Floats
    actual: Floats
    disagreement: Floats  # with the closest table that it was tied to
    place: Ints  # among all snapshots' classes that have actuals, as `of` took them

    @staticmethod
    def of(snapshots: list[tuple[Outline, Ints, Floats]]) -> "Errors":
        """Collect the errors from each snapshot's outline, its classes that have actuals, and those actuals."""

        def joined(name: str) -> Ints:
            return np.concatenate([getattr(outline, name)[classes] for outline, classes, _ in snapshots])

        counts = [len(classes) for _, classes, _ in snapshots]
        snapshot = np.repeat(np.arange(len(snapshots), dtype=np.int32), counts)
        periods = [outline.periods.max() + 1 for outline, _, _ in snapshots]
        first_occasion = np.cumsum([0, *periods])
        hashes, firsts, series = np.unique(joined("series"), return_index=True, return_inverse=True)
        table = joined("table")
        last = joined("last")
        order = np.argsort(last, kind="stable")
        return Errors(
            hashes,
            series_table=table[firsts],
            series_grain=joined("grain")[firsts],
            snapshot=snapshot[order],
            last=last[order],
            table=table[order],
            series=narrow(series)[order],
            occasion=(joined("periods") + first_occasion[snapshot])[order],
            base=joined("base")[order],
            actual=np.concatenate([actual for _, _, actual in snapshots])[order],
            disagreement=joined("disagreement")[order],
            place=narrow(order),
        )

    def before(self, day: int) -> "Errors":
        """Return the errors of the periods that had ended before a day."""
        return self._take(slice(np.searchsorted(self.last, day)))

    @cached_property
    def overlap(self) -> float:
        """Return how many snapshots have forecast each period, on average."""
        occasions = np.count_nonzero(np.bincount(self.occasion))
        return max(occasions / (np.count_nonzero(np.diff(self.last)) + 1), 1.0)

    @cached_property
    def is_wild(self) -> Flags:
        misses = Misses(self.base, self.actual, self.series, self.series_table, self.overlap)
        return misses.are_wild() | misses.are_shifted(self.last, self.disagreement)

    @cached_property
    def usual(self) -> "Errors":
        """Return those that are not wild."""
        return self._take(~self.is_wild) if self.is_wild.any() else self

    def _take(self, rows: slice | Flags) -> "Errors":
        return replace(self, **{name: getattr(self, name)[rows] for name in _COLUMNS_BY_ERROR})


@dataclass(frozen=True, eq=False)
class Expected:
    """What is to be expected of a snapshot's errors, by class."""

    own_bias: Floats  # the ratio of actual to forecast in its table, beyond the one that all tables have
    common_bias: float
    recent: Floats  # how far its series has lately run high, beyond its table's own bias
    variance: Floats  # of its series for a day, over the typical one
    typical: float
    scale: Floats  # of that variance, whatever its power: a month stays as uncertain as all its days
    loadings: Floats  # by component, in standard deviations; the classes of one period and grain share components
    law: VarianceLaw | None = None  # for a series without errors of its own


def table_bias(errors: Errors, tables: int) -> Floats:
    """Return Σ actual / Σ forecast for each table, or NaN."""
    actual = sums(errors.table, errors.actual, tables)
    base = sums(errors.table, errors.base, tables)
    ratio = np.divide(actual, base, out=np.full(tables, np.nan), where=(actual > 0) & (base > 0))
    return np.clip(ratio, 1 / _MOST_BIAS, _MOST_BIAS)


def _scale(outline: Outline, volumes: Floats) -> Floats:
    """Return `Expected.scale`, from a volume for each class."""
    return outline.days * outline.share * np.where(volumes > 0, 1, DEAD_SHARE)


def without_history(outline: Outline) -> Expected:
    """Expect no bias, and variance in proportion to volume, as counts have it."""
    classes = len(outline.base)
    _, series_of_class = outline.distinct_series
    daily_volumes = outline.volumes[series_of_class] / outline.days
    typical = float(daily_volumes.sum() / (classes + outline.unlisted)) or 1.0
    return Expected(
        own_bias=np.ones(classes),
        common_bias=1.0,
        recent=np.zeros(classes),
        variance=daily_volumes / typical + LEAST_VARIANCE,
        typical=typical,
        scale=_scale(outline, daily_volumes),
        loadings=np.zeros((classes, 0)),
    )


def expected(errors: Errors, outline: Outline, tables: int, with_shared_errors: bool) -> Expected:
    """Estimate the errors of a snapshot's classes from past ones.

    A series' variance is its mean squared error once the bias is out, drawn toward what its volume suggests. With four
    errors whose squares sum to 40, and a volume that suggests 4, it is (40 + 2 × 4) / (4 + 2) = 8.
    """
    latest_actual = np.zeros(len(errors.hashes))
    latest_actual[errors.series] = abs(errors.actual)  # wild or not, since a series can stop for good
    errors = errors.usual
    bias = table_bias(errors, tables)
    common_bias = float(np.exp(np.nanmean(np.log(bias)))) if np.isfinite(bias).any() else 1.0
    bias = np.where(np.isnan(bias), common_bias, bias)
    own_bias = bias / common_bias

    # These go by past series.
    past_series = len(errors.hashes)
    error = errors.base * bias[errors.table] - errors.actual
    squares = sums(errors.series, error**2, past_series)
    counts = np.where(squares > 0, np.bincount(errors.series, minlength=past_series), 0)  # zeros have shown nothing
    if not counts.any():
        return without_history(outline)
    past_volumes = sums(errors.series, abs(errors.base), past_series)
    law = fit_variance_law(errors.series_table, past_volumes, squares, counts, tables)

    # These go by the snapshot's series.
    hashes, series_of_class = outline.distinct_series
    past_place = np.minimum(np.searchsorted(errors.hashes, hashes), past_series - 1)
    is_known = (errors.hashes[past_place] == hashes) & (counts[past_place] > 0)

    def from_past(figures: Floats) -> Floats:
        """Return a figure of the past series for the snapshot's, with zero for a new one."""
        matched = figures[past_place]
        matched[~is_known] = 0
        return matched

    table = np.zeros(len(hashes), np.int32)
    table[series_of_class] = outline.table
    is_forecast = outline.volumes > 0
    volumes = np.maximum(outline.volumes, from_past(latest_actual))
    prior = law.variance(table, np.where(is_forecast, outline.volumes, volumes))
    variance = (from_past(squares) + _PRIOR_ERRORS * prior) / (from_past(counts) + _PRIOR_ERRORS)
    recent_share = from_past(_recent_errors(errors, own_bias)) / np.where(is_forecast, outline.volumes, 1)
    loadings = from_past(_loadings(errors, error, squares)) if with_shared_errors else np.zeros((len(hashes), 0))

    daily_variance = variance[series_of_class] / outline.days
    typical = float(np.exp(np.log(daily_variance).mean()))
    return Expected(
        own_bias=own_bias[outline.table],
        common_bias=_beyond_chance(errors, own_bias, common_bias),
        recent=np.clip(recent_share, -1, 1)[series_of_class] * abs(outline.base),
        variance=daily_variance / typical,
        typical=typical,
        scale=_scale(outline, volumes[series_of_class]),
        loadings=loadings[series_of_class],
        law=law,
    )


def _beyond_chance(errors: Errors, own_bias: Floats, common_bias: float) -> float:
    """Shrink the teams' common bias by its standard error, since a few good or bad months make all miss alike."""
    actual = np.bincount(errors.snapshot, errors.actual)
    base = np.bincount(errors.snapshot, errors.base * own_bias[errors.table])
    has_sold = (actual > 0) & (base > 0)
    log_ratios = np.log(actual[has_sold] / base[has_sold])
    if common_bias == 1 or len(log_ratios) < 2:
        return 1.0
    # Snapshots that forecast the same periods are no independent evidence.
    share_by_chance = 2 * errors.overlap * log_ratios.var(ddof=1) / len(log_ratios) / np.log(common_bias) ** 2
    return float(common_bias ** max(1 - share_by_chance, 0))


def _recent_errors(errors: Errors, bias: Floats) -> Floats:
    """Return each series' mean error, in which a snapshot counts half as much as its table's next."""
    newest = np.zeros(len(bias), np.int32)
    np.maximum.at(newest, errors.table, errors.snapshot)
    weights = np.ldexp(1.0, errors.snapshot - newest[errors.table])
    count = len(errors.hashes)
    total = sums(errors.series, weights * (errors.base * bias[errors.table] - errors.actual), count)
    return total / np.maximum(sums(errors.series, weights, count), 1)


def _loadings(errors: Errors, error: Floats, squares: Floats) -> Floats:
    """Return each series' loadings on the leading principal components of its grain's standardised errors."""
    loadings = np.zeros((len(squares), _MOST_COMPONENTS))
    grains = errors.series_grain[errors.series]
    standardised = error / np.sqrt(np.where(squares > 0, squares, 1))[errors.series]
    for grain in np.flatnonzero(np.bincount(grains)):
        in_grain = grains == grain
        occasions, rows = renumbered(errors.occasion[in_grain])
        series, columns = renumbered(errors.series[in_grain])
        rank = min(_MOST_COMPONENTS, len(occasions) // _DATA_PER_COMPONENT, len(series) // _DATA_PER_COMPONENT)
        if not rank:
            continue
        matrix = sp.coo_array((standardised[in_grain], (rows, columns)), (len(occasions), len(series)))
        is_dense = len(occasions) * len(series) <= _DENSE_CELLS_PER_ERROR * len(rows)
        loadings[series, :rank] = _principal_components(matrix.toarray() if is_dense else matrix.tocsr(), rank)
    return loadings


def _principal_components(matrix: Floats | sp.csr_array, rank: int) -> Floats:
    """Return each column's loadings on the leading components, which are found by subspace iteration.

    Projected on orthonormal vectors, a series' loadings never exceed its own variance.
    """
    height = matrix.shape[0]
    basis = np.random.default_rng(0).standard_normal((height, min(rank + _SPARE_VECTORS, height)))
    for _ in range(_SUBSPACE_ITERATIONS):
        basis = np.linalg.qr(matrix @ (matrix.T @ basis)).Q
    loadings = matrix.T @ basis
    directions = np.linalg.eigh(loadings.T @ loadings).eigenvectors  # the leading ones come last
    return loadings @ directions[:, -rank:]
