"""Past snapshots beside the actuals that were known on some day."""

import datetime as dt
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xxhash

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.compute.workers import Workers
from reconciliation.data.actuals.labels import refuse_misspelt
from reconciliation.data.actuals.sales import Actuals
from reconciliation.data.measures import tables_like_actuals
from reconciliation.errors import Refused
from reconciliation.learning.errors import Errors
from reconciliation.learning.quantiles import Outcomes
from reconciliation.learning.snapshots import Lesson, SampledRows
from reconciliation.model.model import Constraints
from reconciliation.sources.parts import PinnedTable


@dataclass(frozen=True)
class Taught:
    """One past snapshot. The functions give what was kept, or else make it and keep it."""

    date: dt.date
    lesson: Lesson
    rows: Callable[[], SampledRows]
    replay: Callable[[str, Callable[[], Floats]], Floats]  # takes a digest of the errors that came before


@dataclass(frozen=True)
class Known:
    """The classes of a past snapshot whose periods have ended since."""

    taught: Taught
    classes: Ints
    actual: Floats


class Past:
    def __init__(
        self,
        today: Constraints,
        date: dt.date,
        sources: Mapping[str, PinnedTable],
        taught: list[Taught],
        actuals: Actuals,
        workers: Workers,
    ) -> None:
        self._today, self._sources, self._actuals, self.workers = today, sources, actuals, workers
        self._until, self._sales = date - dt.timedelta(1), dict[tuple[str, ...], ByHash | None]()
        self.unscored = dict.fromkeys(
            set(today.layouts) - set(tables_like_actuals(today.plan)), "it is in another measure"
        )
        self._totals: dict[str, Floats] = {}
        self._shares = dict.fromkeys(today.layouts, 0.0)
        for table, shape in (shape for one in taught for shape in one.lesson.shapes.items()):
            # Rounded up, so that last week's sums of the actuals still serve.
            self._shares[table] = max(self._shares[table], 2.0 ** math.ceil(math.log2(shape.sampled_share)))
        self._days = np.sort([period.days[-1] for period in actuals.coverage.own_periods() if period.days])
        self.known = [one for one in map(self._known, taught) if len(one.classes)]

    @cached_property
    def errors(self) -> Errors:
        return Errors.of([(one.taught.lesson.outline, one.classes, one.actual) for one in self.known])

    def with_digests(self) -> Iterator[tuple[Known, Errors, str]]:
        """Each snapshot, with the errors that were known on its day and a digest of those."""
        state, done = xxhash.xxh3_128(), 0
        for one in self.known:
            errors = self.errors.before(one.taught.date.toordinal())
            series = errors.hashes[errors.series[done:]]
            for column in (errors.last[done:], series, errors.base[done:], errors.actual[done:]):
                state.update(column.data)
            done = len(errors.last)
            yield one, errors, state.hexdigest()

    def outcomes(self, table: str, one: Known, rows: SampledRows, values: Floats) -> Outcomes | None:
        """The sampled rows of a table that have actuals."""
        lesson, columns = one.taught.lesson, self._today.layouts[table].series_columns
        shape = lesson.shapes.get(table)
        if (
            shape is None
            or shape.series_columns != columns
            or (sales := self._sales_of(table, columns, self._shares[table])) is None
        ):
            return None
        is_known = np.zeros(len(lesson.keys), bool)
        is_own = (shape.start <= one.classes) & (one.classes < shape.stop)
        is_known[one.classes[is_own]] = True
        if not len(own := np.flatnonzero(is_known[rows.owner])):
            return None
        sold, base = sales.of(rows.keys[own], absent=0), abs(rows.base[own] * rows.unit[own]).sum()
        totals = sold.sum(), base, one.actual[is_own].sum(), abs(lesson.outline.base[is_known]).sum()
        self._totals[table] = self._totals.get(table, 0) + np.array(totals)
        days = np.full(len(own), one.taught.date.toordinal()), lesson.outline.last[rows.owner[own]]
        return Outcomes(*days, rows.series[own], rows.base[own], values[own], sold / rows.unit[own])

    def match_newest(self, tables: list[str]) -> None:
        """For `matched_shares` alone, one snapshot of each table is enough."""
        for one in reversed(self.known):
            if tables := [table for table in tables if table not in self._totals and table not in self.unscored]:
                rows = one.taught.rows()
                for table in tables:
                    self.outcomes(table, one, rows, rows.value)

    def matched_shares(self) -> dict[str, float]:
        """Of the classes' actuals, how much met a row in `outcomes`. A sample counts by its share of the forecasts."""
        return {
            table: min(of_rows / sampled * whole / of_classes, 1)
            for table, (of_rows, sampled, of_classes, whole) in self._totals.items()
            if sampled > 0 and of_classes > 0
        }

    def _known(self, taught: Taught) -> Known:
        lesson, classes, actuals = taught.lesson, [np.zeros(0, int)], [np.zeros(0)]
        first, last = lesson.outline.first, lesson.outline.last
        # A team's file can begin with periods that were over, whose figures are no forecasts.
        is_known = last >= taught.date.toordinal()
        # A period in which nothing at all was sold is more likely missing from the actuals.
        is_known &= np.searchsorted(self._days, first) < np.searchsorted(self._days, last, "right")
        for table, shape in lesson.shapes.items():
            coverage, own = self._today.coverages[table], slice(shape.start, shape.stop)
            if shape.grain == coverage.grain and (sales := self._sales_of(table, shape.labels)):
                start, end = self._actuals.span(self._until, coverage.division()) or (1, 0)
                classes.append(shape.start + np.flatnonzero(is_known[own] & (first[own] >= start) & (last[own] <= end)))
                if coverage.fiscal and first[own].min() < coverage.fiscal.span[0]:
                    self.unscored[table] = f"no calendar under `lookups` gives the days of its past {shape.grain}s"
                actuals.append(sales.of(lesson.keys[classes[-1]], absent=0))
        return Known(taught, np.concatenate(classes), np.concatenate(actuals))

    def _sales_of(self, table: str, labels: list[str], share: float = 1.0) -> ByHash | None:
        if (key := (table, str(share), *labels)) not in self._sales:
            self._sales[key], coverage = None, self._today.coverages[table]
            if table in tables_like_actuals(self._today.plan):
                try:
                    self._sales[key] = self._actuals.sales(coverage, self.workers, labels, share)
                except Refused as reason:
                    self.unscored[table] = str(reason)
                    return None
                own = [key for key in labels if key in coverage.layout.labels]
                refuse_misspelt(coverage, self._sources[table], own, self._actuals, self.workers)
        return self._sales[key]
