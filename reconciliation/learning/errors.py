"""What the teams' past errors say: each table's bias, each series' variance, and the errors that series share."""

from dataclasses import dataclass, fields, replace

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Hashes, Ints, sums
from reconciliation.compute.arrays.keys import narrow
from reconciliation.learning.outline import Outline

LEAST_SNAPSHOTS = 3
FACTORS = 10
_MOST_BIAS = 2.0  # beyond this the actuals more likely count something else
_LEAST_VOLUME = 0.01  # of its table's mean
_BORROWED = 2.0  # errors' worth of its table's variance, for a series of that volume
_DEAD = 1e-4  # of its variance is left to a series that is neither forecast nor selling


@dataclass(frozen=True)
class Errors:
    """Past forecasts of classes, with their actuals, in the order in which they became known."""

    hashes: Hashes  # of the series, in order
    series_table: Ints
    series_grain: Ints
    snapshot: Ints
    last: Ints
    table: Ints
    series: Ints
    occasion: Ints  # a snapshot's forecast of a period
    base: Floats
    actual: Floats

    @staticmethod
    def of(found: list[tuple[Outline, Ints, Floats]]) -> "Errors":
        """From some classes of each snapshot, and their actuals."""

        def joined(name: str) -> Ints:
            return np.concatenate([getattr(outline, name)[classes] for outline, classes, _ in found])

        snapshot = np.repeat(np.arange(len(found), dtype=np.int32), [len(classes) for _, classes, _ in found])
        starts = np.cumsum([0, *(outline.periods.max() + 1 for outline, _, _ in found)])
        hashes, firsts, series = np.unique(joined("series"), return_index=True, return_inverse=True)
        rows = {name: joined(name) for name in ("last", "table", "base")}
        rows |= {"snapshot": snapshot, "series": narrow(series), "occasion": joined("periods") + starts[snapshot]}
        rows["actual"], order = (
            np.concatenate([actual for _, _, actual in found]),
            np.argsort(rows["last"], kind="stable"),
        )
        of_series = hashes, rows["table"][firsts], joined("grain")[firsts]
        return Errors(*of_series, **{name: column[order] for name, column in rows.items()})

    def before(self, day: int) -> "Errors":
        count = np.searchsorted(self.last, day)
        return replace(self, **{one.name: getattr(self, one.name)[:count] for one in fields(self)[3:]})


@dataclass(frozen=True)
class Expected:
    """Of a snapshot's errors, by class."""

    own_bias: Floats  # a factor that its table needs, beyond the one that all tables need
    common_bias: float
    recent: Floats  # how far its series has lately run high, beyond its table's own bias
    variance: Floats  # of its series for a day, over the typical one
    typical: float
    scale: Floats  # of that variance, whatever its power: a month stays as uncertain as all its days
    loadings: Floats  # by factor, in standard deviations; those of one period and grain share their factors


def table_bias(errors: Errors, tables: int) -> Floats:
    """Σ actual / Σ forecast, or NaN."""
    actual, base = (sums(errors.table, values, tables) for values in (errors.actual, errors.base))
    ratio = np.divide(actual, base, out=np.full(tables, np.nan), where=(actual > 0) & (base > 0))
    return np.clip(ratio, 1 / _MOST_BIAS, _MOST_BIAS)


def without_history(outline: Outline) -> Expected:
    """Variance in proportion to volume, as counts have it."""
    volumes, classes = outline.volumes[outline.distinct_series[1]] / outline.days, len(outline.base)
    typical = float(volumes.mean()) or 1.0
    scale = outline.days * outline.share * np.where(volumes > 0, 1, _DEAD)
    return Expected(
        np.ones(classes), 1.0, np.zeros(classes), volumes / typical + 1e-6, typical, scale, np.zeros((classes, 0))
    )


def expected(errors: Errors, outline: Outline, tables: int, has_factors: bool) -> Expected:
    bias, count = table_bias(errors, tables), len(errors.hashes)
    common = float(np.exp(np.nanmean(np.log(bias)))) if np.isfinite(bias).any() else 1.0
    bias = np.where(np.isnan(bias), common, bias)
    error = errors.base * bias[errors.table] - errors.actual
    squares, volume = sums(errors.series, error**2, count), sums(errors.series, abs(errors.base), count)
    seen = np.bincount(errors.series, minlength=count) * (squares > 0)  # a series of zeros has shown nothing
    if not seen.any():
        return without_history(outline)
    hashes, of_class = outline.distinct_series
    at = np.minimum(np.searchsorted(errors.hashes, hashes), count - 1)
    is_known = (errors.hashes[at] == hashes) & (seen[at] > 0)
    table, latest = np.zeros(len(hashes), np.int32), np.zeros(count)
    table[of_class], latest[errors.series] = outline.table, abs(errors.actual)
    volumes, known = np.maximum(outline.volumes, latest[at] * is_known), seen > 0
    law = _Law(errors.series_table[known], volume[known] / seen[known], squares[known] / seen[known], tables)
    borrowed = law.variance(table, np.where(outline.volumes > 0, outline.volumes, volumes))
    variance = (squares[at] * is_known + _BORROWED * borrowed) / (seen[at] * is_known + _BORROWED)
    loadings = _loadings(errors, error, squares)[at] * is_known[:, None] if has_factors else np.zeros((len(at), 0))
    variance, scale = (
        variance[of_class] / outline.days,
        outline.days * outline.share * np.where(volumes > 0, 1, _DEAD)[of_class],
    )
    typical = float(np.exp(np.log(variance).mean()))
    own_bias, sure = (bias / common)[outline.table], _beyond_chance(errors, bias / common, common)
    recent = _recent(errors, bias / common)[at] * is_known / np.where(outline.volumes > 0, outline.volumes, 1)
    recent = np.clip(recent, -1, 1)[of_class] * abs(outline.base)
    return Expected(own_bias, sure, recent, variance / typical, typical, scale, loadings[of_class])


def _beyond_chance(errors: Errors, own_bias: Floats, common: float) -> float:
    """A few good or bad months make all teams miss alike, so their common bias is shrunk by its standard error."""
    actual, base = (np.bincount(errors.snapshot, one) for one in (errors.actual, errors.base * own_bias[errors.table]))
    if common == 1 or len(logs := np.log(actual[(sold := (actual > 0) & (base > 0))] / base[sold])) < 2:
        return 1.0
    overlap = np.count_nonzero(np.bincount(errors.occasion)) / (np.count_nonzero(np.diff(errors.last)) + 1)
    return float(common ** max(1 - 2 * overlap * logs.var(ddof=1) / len(logs) / np.log(common) ** 2, 0))


def _recent(errors: Errors, bias: Floats) -> Floats:
    """Each series' mean error, in which a snapshot counts half as much as its table's next."""
    newest = np.zeros(len(bias), np.int32)
    np.maximum.at(newest, errors.table, errors.snapshot)
    weights, count = np.ldexp(1.0, errors.snapshot - newest[errors.table]), len(errors.hashes)
    total = sums(errors.series, weights * (errors.base * bias[errors.table] - errors.actual), count)
    return total / np.maximum(sums(errors.series, weights, count), 1)


class _Law:
    """Variance as a power of volume, with a level for each table. A table without errors gets the others' mean."""

    def __init__(self, table: Ints, volume: Floats, variance: Floats, tables: int) -> None:
        counts = np.bincount(table, minlength=tables)
        means = sums(table, volume, tables) / np.maximum(counts, 1)
        self._least = _LEAST_VOLUME * np.where(means > 0, means, means[means > 0].min(initial=1))
        x, y = np.log(volume + self._least[table]), np.log(variance)
        x -= (sums(table, x, tables) / np.maximum(counts, 1))[table]
        self._power = float(np.clip(((x * y).sum() + 1.5) / ((x * x).sum() + 1), 1, 2))
        powers = sums(table, (volume + self._least[table]) ** self._power, tables)
        levels = sums(table, variance, tables)[counts > 0] / powers[counts > 0]
        self._levels = np.full(tables, np.exp(np.log(levels).mean()))
        self._levels[counts > 0] = levels

    def variance(self, table: Ints, volume: Floats) -> Floats:
        return self._levels[table] * (volume + self._least[table]) ** self._power


def _loadings(errors: Errors, error: Floats, squares: Floats) -> Floats:
    """The leading principal components of each grain's standardised errors."""
    loadings, grains = np.zeros((len(squares), FACTORS)), errors.series_grain[errors.series]
    standard = error / np.sqrt(np.where(squares > 0, squares, 1))[errors.series]
    for grain in np.flatnonzero(np.bincount(grains)):
        own = grains == grain
        (occasions, rows), (series, columns) = _renumbered(errors.occasion[own]), _renumbered(errors.series[own])
        if rank := min(FACTORS, len(occasions) // 3, len(series) // 3):
            matrix = sp.coo_array((standard[own], (rows, columns)), (len(occasions), len(series)))
            is_full = len(occasions) * len(series) <= 4 * len(rows)
            loadings[series, :rank] = _components(matrix.toarray() if is_full else matrix.tocsr(), rank)
    return loadings


def _renumbered(numbers: Ints) -> tuple[Ints, Ints]:
    is_used = np.bincount(numbers) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[numbers]


def _components(matrix: Floats | sp.csr_array, rank: int) -> Floats:
    """By subspace iteration. Projected on orthonormal vectors, a series' loadings never exceed its own variance."""
    basis = np.random.default_rng(0).standard_normal((matrix.shape[0], min(rank + 5, matrix.shape[0])))
    for _ in range(3):
        basis = np.linalg.qr(matrix @ (matrix.T @ basis))[0]
    loadings = matrix.T @ basis
    return loadings @ np.linalg.eigh(loadings.T @ loadings)[1][:, -rank:]
