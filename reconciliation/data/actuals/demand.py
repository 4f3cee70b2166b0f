"""The demand that past forecasts are judged by. It is what was sold, with three exceptions.

A period that lacks days is unknown. A row that is flagged as `unreliable` counts for what its series usually sells, and
a total in which such rows weigh much is unknown. A key that has changed its group counts where the snapshot had it.
"""

import datetime as dt
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Hashes, Ints
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.compute.workers import Workers
from reconciliation.data.actuals.gaps import are_sales_rare, missing_days
from reconciliation.data.actuals.picking import PickedRows, Picker, pick_rows
from reconciliation.data.actuals.row_keys import RowHasher
from reconciliation.data.actuals.sales import Actuals
from reconciliation.data.actuals.stock_counts import are_counted, lack_of_rows, share_of_each_day
from reconciliation.data.coverage import Coverage
from reconciliation.data.lookups.dated import Catalogs
from reconciliation.data.lookups.keys import LookupKey
from reconciliation.data.over_time import is_summed
from reconciliation.data.periods.divisions import Division
from reconciliation.data.periods.spans import Span
from reconciliation.data.rows import flags
from reconciliation.data.scanner import Scanner
from reconciliation.errors import Refused
from reconciliation.plan import GRAINS, Plan
from reconciliation.sources.parts import Batch, length
from reconciliation.storage.documents import digest

_MOST_MISSING = 0.05  # of a period's days: a month can lack one, and a week none
_MOST_ESTIMATED = 0.1  # of a total
_COUNTED_TOGETHER = 0.7  # of the days with counts: on so many a usual series has one


@dataclass(frozen=True)
class Totals:
    """The demand under each key of one table and snapshot."""

    sold: ByHash
    corrections: ByHash
    estimated: ByHash  # what the unreliable rows count for
    uncounted: ByHash | None = None  # of a stock: above zero where some series lack the count that decides

    def of(self, keys: Hashes) -> Floats:
        """Give each key's demand, or NaN if too much of it is estimated. A key without a row had none."""
        demand = self.sold.of(keys, absent=0)
        if len(self.corrections.hashes):
            demand += self.corrections.of(keys, absent=0)
            demand[self.estimated.of(keys, absent=0) > _MOST_ESTIMATED * abs(demand)] = np.nan
        if self.uncounted is not None:
            demand[self.uncounted.of(keys, absent=0) > 0] = np.nan
        return demand

    def has(self, keys: Hashes) -> Flags:
        """Flag the keys that have a row, even if it says 0."""
        return ~np.isnan(self.sold.of(keys, absent=np.nan)) | (self.corrections.of(keys, absent=0) != 0)


class Demand:
    """Works out `Totals` from the actuals, and keeps what the snapshots have in common."""

    def __init__(self, plan: Plan, actuals: Actuals, workers: Workers) -> None:
        assert plan.actuals is not None
        self.actuals, self._workers = actuals, workers
        self._flag_column = plan.actuals.unreliable and plan.column_key(plan.actuals.unreliable)
        self._totals: dict[tuple[object, ...], tuple[RowHasher, Totals]] = {}

    @cached_property
    def missing_days(self) -> Ints:
        first, last = self.actuals.coverage.days()
        missing = missing_days(first[first > 0], last[first > 0], self.actuals.coverage.time.closed_days)
        return missing[:0] if are_sales_rare(first, last, self.actuals.totals, missing) else missing

    @cached_property
    def _days_with_rows(self) -> Ints:
        return np.sort([period.days[-1] for period in self.actuals.coverage.own_periods() if period.days])

    def span(self, until: dt.date | None, division: Division) -> Span | None:
        """Give the days within which a period must lie. A stock needs only some of them, as `is_complete` knows."""
        span = self.actuals.span(until, division)
        if span is None or is_summed(self.actuals.coverage):
            return span
        first, last = division.fiscal.span if division.fiscal else (1, dt.date.max.toordinal())
        return first, min(last, (until or dt.date.max).toordinal())

    def is_complete(self, first: Ints, last: Ints) -> Flags:
        """Flag the periods that have actuals for about all their days. One with no row at all is more likely lost."""
        if not is_summed(self.actuals.coverage):
            return are_counted(self.actuals.coverage, first, last)

        def count(days: Ints) -> Ints:
            return np.searchsorted(days, last, "right") - np.searchsorted(days, first)

        is_closed = count(np.array(sorted(self.actuals.coverage.time.closed_days))) > last - first
        has_rows = (count(self._days_with_rows) > 0) | is_closed
        if not len(self.missing_days):
            return has_rows
        return has_rows & (count(self.missing_days) <= _MOST_MISSING * (last - first + 1))

    def totals(self, table: Coverage, labels: list[str], snapshot: dt.date | None, share: float = 1.0) -> Totals:
        """Sum the demand by a table's periods and by these labels, as a snapshot's catalogs gave them.

        This raises Refused, with half a sentence, if the actuals cannot be summed so. Series outside the sampled
        `share` may be left out.
        """
        grain = (*labels, share, table.division())
        if grain not in self._totals:
            hasher = self.actuals.hasher(table, labels)
            sold = self.actuals.sales(hasher, self._workers, share)
            self._totals[grain] = (
                hasher,
                replace(self._corrected(sold, hasher, None), uncounted=self._uncounted(hasher, share)),
            )
        hasher, totals = self._totals[grain]
        if snapshot not in self.actuals.catalogs.moved:
            return totals
        moved = self._corrected(totals.sold, hasher, self.actuals.catalogs.as_of(snapshot))
        return replace(moved, uncounted=totals.uncounted)

    def _uncounted(self, hasher: RowHasher, share: float) -> ByHash | None:
        """Of stock counts, find the keys that lack rows on the day that decides. Refuse series counted days apart."""
        if hasher.shares is None:
            return None
        coverage, periods = (
            self.actuals.coverage,
            {key: hasher.by_class[key] for key in GRAINS if key in hasher.by_class},
        )
        usual = share_of_each_day(coverage, next(iter(periods.values())).codes)
        by_series = RowHasher(coverage.layout.series_columns, periods, hasher.successors, usual, counts_rows=True)
        if self.actuals.sales(by_series, self._workers, share).figures.mean() < _COUNTED_TOGETHER:
            raise Refused(
                "the series of the actuals are not counted on the same days. Give each a row, with 0 for no stock"
            )
        lacking = replace(hasher, shares=lack_of_rows(usual, hasher.shares), counts_rows=True)
        return self.actuals.sales(lacking, self._workers, share)

    def _corrected(self, sold: ByHash, hasher: RowHasher, catalogs: Catalogs | None) -> Totals:
        """`catalogs` are given if they place some keys otherwise than those by which the sales were summed."""
        corrections, estimated = [], []
        if catalogs and self._moved:
            units = hasher.counted(self._moved.units, self._moved.owner)
            corrections.append(ByHash(self._keys(self._moved, hasher, None), -units))
            corrections.append(ByHash(self._keys(self._moved, hasher, catalogs), units))
        if self.unreliable:
            keys, owner = self._keys(self.unreliable, hasher, catalogs), self.unreliable.owner
            corrections.append(ByHash(keys, hasher.counted(self._usual_units - self.unreliable.units, owner)))
            estimated.append(ByHash(keys, hasher.counted(abs(self._usual_units), owner)))
        return Totals(sold, ByHash.added(corrections), ByHash.added(estimated))

    def _keys(self, rows: PickedRows, hasher: RowHasher, catalogs: Catalogs | None) -> Hashes:
        if catalogs is None:
            return hasher.hashes(rows.columns, rows.owner).copy()
        looked_up, _ = replace(self.actuals.scanner, catalogs=catalogs).class_columns(rows.columns)
        by_class = {
            key: column for key, column in hasher.by_class.items() if key in rows.columns or key not in looked_up
        }
        return replace(hasher, by_class=by_class).hashes(rows.columns | looked_up, rows.owner).copy()

    @cached_property
    def _moved(self) -> PickedRows | None:
        moved = self.actuals.catalogs.ever_moved()
        identity = digest({number: catalog.hashes.tolist() for number, catalog in moved.items()})
        return pick_rows(self.actuals, Picker(partial(_has_moved, moved), identity), self._workers)

    @cached_property
    def unreliable(self) -> PickedRows | None:
        """The rows that the plan's `unreliable` flags."""
        if not self._flag_column:
            return None
        picker = Picker(partial(_is_flagged, self._flag_column), "unreliable", [self._flag_column])
        return pick_rows(self.actuals, picker, self._workers)

    @cached_property
    def _usual_units(self) -> Floats:
        """For each unreliable row, its series' mean over the other periods, or else the mean of all series."""
        rows, coverage = self.unreliable, self.actuals.coverage
        assert rows is not None
        hasher = RowHasher(coverage.layout.series_columns, {}, self.actuals.successors)
        by_series = self.actuals.sales(hasher, self._workers)
        hashes, series = np.unique(hasher.hashes(rows.columns, rows.owner), return_inverse=True)
        periods = len(coverage.times_of_day.each() if coverage.times_of_day else coverage.own_periods())
        flagged_units = np.bincount(series, rows.units)
        reliable_units = by_series.of(hashes, absent=0) - flagged_units
        reliable_periods = periods - np.bincount(series)
        is_known = (reliable_periods > 0) & (reliable_units > 1e-9 * abs(flagged_units))
        overall = abs(by_series.figures.sum() - rows.units.sum()) / (len(by_series.hashes) * periods) or 1.0
        return np.where(is_known, reliable_units / np.maximum(reliable_periods, 1), overall)[series]


def _is_flagged(column: str, scanner: Scanner, batch: Batch) -> Flags:
    return flags(scanner.layout, batch, column)


def _has_moved(moved: Catalogs, scanner: Scanner, batch: Batch) -> Flags:
    columns, _ = scanner.class_columns(batch)
    has_moved = np.zeros(length(batch), bool)
    for join in scanner.layout.joins.catalogs:
        if join.lookup in moved:
            has_moved |= moved[join.lookup].find(LookupKey.of_join(scanner.layout.table, join).of(columns)) >= 0
    return has_moved
