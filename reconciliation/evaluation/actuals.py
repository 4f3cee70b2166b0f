"""What really sold, summed to any table's grain."""

import datetime as dt
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from reconciliation import limits
from reconciliation.arrays import Floats, Hashes, Ints
from reconciliation.arrays.hashing import SortedHashes, hash_rows
from reconciliation.arrays.keys import Coded, KeyIndex
from reconciliation.compute.workers import Pass, Workers
from reconciliation.constraints.coverage import Coverage
from reconciliation.constraints.joins import plain_layout
from reconciliation.constraints.to_date import ACTUALS
from reconciliation.errors import Refused
from reconciliation.evaluation.reading import ActualsReader
from reconciliation.machine import refuse_unless_it_fits
from reconciliation.passes.numbers import numbers
from reconciliation.passes.scanner import Scanner, series_hashes
from reconciliation.periods.spans import Span
from reconciliation.plan import Plan
from reconciliation.storage import Location
from reconciliation.tables import delivery
from reconciliation.tables.pull import pull
from reconciliation.tables.source import Batch, Part, Source, labelled
from reconciliation.text import listed


@dataclass(frozen=True)
class Keyed:
    """How to hash a table's rows so that forecasts and actuals meet: by their own labels, and their period."""

    scanner: Scanner
    labels: list[str]
    by_class: dict[str, Coded]  # those of the labels that classes have, and the period

    @property
    def by_row(self) -> list[str]:
        return [key for key in self.labels if key not in self.by_class]

    def hashes(self, batch: Batch, classes: Ints) -> Hashes:
        columns = {key: column.take(classes) for key, column in self.by_class.items()}
        columns |= {key: labelled(batch[key]).compact() for key in self.by_row}
        return hash_rows((columns[key] for key in sorted(columns)), len(classes))


@dataclass(frozen=True)
class Sales:
    hashes: Hashes  # in order
    units: Floats

    @cached_property
    def search(self) -> SortedHashes:
        return SortedHashes(self.hashes)

    def of(self, hashes: Hashes) -> Floats:
        """A key without actuals sold nothing."""
        at = self.search.find(hashes)
        return np.where(at >= 0, self.units[at], 0) if len(self.units) else np.zeros(len(at))


@dataclass
class Actuals:
    source: Source
    scanner: Scanner
    coverage: Coverage
    totals: Floats  # by class
    known: Span | None = None  # the days that they cover, where some have been left out
    labels: dict[str, pa.Array] = field(default_factory=dict)  # by column, once they have been looked at
    _sales: dict[tuple[object, ...], Sales] = field(default_factory=dict)

    def span(self, until: dt.date | None = None) -> tuple[int, int] | None:
        span = self.known or self.coverage.span()
        return span and (span[0], min(span[1], until.toordinal()) if until else span[1])

    def sales(self, table: Coverage, workers: Workers, labels: list[str] | None = None, share: float = 1.0) -> Sales:
        """By a table's periods, and by its own labels or those given. Raises Refused if they cannot be summed so.

        Series outside the sampled `share` may be left out.
        """
        labels = table.layout.series_columns if labels is None else labels
        if lacking := [
            key for key in labels if key not in self.coverage.labels and key not in self.coverage.layout.dimensions
        ]:
            raise Refused(f"the actuals have no column {listed(lacking)}")
        if table.grain is None or self.coverage.grain is None:
            raise Refused("it and the actuals both need a time column")
        if table.times_of_day:
            raise Refused("it has times of day, and only whole days are scored")
        grain = (*labels, share, division := table.division())
        if grain not in self._sales:
            entries = self.coverage.entries([key for key in labels if key in self.coverage.labels], [division])
            if len(entries.classes) > self.coverage.size or (
                table.grain == self.coverage.grain == "week" and table.week_start() != self.coverage.week_start()
            ):
                raise Refused(f"the actuals' weeks do not add up to its {table.grain}s")
            keyed = Keyed(self.scanner, labels, dict(entries.keys.columns))
            if not keyed.by_row:
                found: Iterable[Sales] = [Sales(keyed.hashes({}, entries.classes), self.totals)]
            elif share * self.source.rows > limits.SCORED_ACTUALS:
                raise Refused(f"the actuals have more than {limits.SCORED_ACTUALS:,} rows")
            else:
                found = self._by_row(table.table, keyed, share, workers)
            self._sales[grain] = _added(list(found))
        return self._sales[grain]

    def _by_row(self, table: str, keyed: Keyed, share: float, workers: Workers) -> list[Sales]:
        found: list[Sales] = []

        def keep(_: Part, more: Sales) -> None:
            found.append(more)
            keys = sum(len(some.hashes) for some in found)
            size = keys * limits.BYTES_PER_SCORED_ACTUAL
            refuse_unless_it_fits(size, f"the actuals have {keys:,} of its keys or more", "Use a larger machine")

        workers.run(Pass(f"Summing the actuals for {table}", _part_sales, (keyed, share), self.source.parts(), keep))
        return found


def sampled_series(columns: list[str], batch: Batch, share: float) -> tuple[Ints, Hashes]:
    """The rows of about this share of the series, and their hashes. Every table and snapshot draws the same ones."""
    series = series_hashes(columns, batch)
    chosen = np.flatnonzero(series / 2.0**64 <= share)
    return chosen, series[chosen]


def _part_sales(job: tuple[Keyed, float], part: Part) -> Sales:
    (keyed, share), found = job, []
    layout = keyed.scanner.layout
    for batch in part.batches([*layout.class_inputs, *keyed.by_row, *layout.number_columns]):
        if share < 1 and batch.keys() >= set(keyed.labels):
            if not len(chosen := sampled_series(keyed.labels, batch, share)[0]):
                continue
            batch = {key: column.take(chosen) for key, column in batch.items()}
        local, classes = keyed.scanner.classes(batch)
        units = numbers(batch[layout.value]) * layout.own_factor(keyed.scanner.factors(batch))
        found.append(_added([Sales(keyed.hashes(batch, classes[local]), units)]))
    return _added(found)


def _added(parts: list[Sales]) -> Sales:
    hashes = np.concatenate([np.zeros(0, np.uint64), *(part.hashes for part in parts)])
    if not len(hashes):
        return Sales(hashes, np.zeros(0))
    order = np.argsort(hashes)
    hashes = hashes[order]
    firsts = np.flatnonzero(np.append(True, hashes[1:] != hashes[:-1]))
    return Sales(hashes[firsts], np.add.reduceat(np.concatenate([part.units for part in parts])[order], firsts))


def load_actuals(
    plan: Plan,
    coverages: Iterable[Coverage],
    lookups: Sequence[Source],
    scratch: Location,
    workers: Workers,
    most_labels: float = np.inf,
) -> Actuals:
    """In classes by the columns that the tables' classes have."""
    assert plan.actuals is not None
    place, listing = delivery.place(plan.actuals, None), delivery.listing_of(plan, plan.actuals, None)
    source = pull(ACTUALS, plan.actuals, plan, place, listing, scratch / "parsed", workers)
    reader = _reader(plan, source, list(coverages), lookups, workers, most_labels)
    return _surveyed(reader, source, scratch / "spill")


def actuals_between(
    plan: Plan,
    source: Source,
    days: Span,
    coverages: Iterable[Coverage],
    lookups: Sequence[Source],
    scratch: Location,
    workers: Workers,
) -> Actuals | None:
    """Those of the periods that end on one of these days, if there are any."""
    reader = _reader(plan, source, list(coverages), lookups, workers, np.inf)
    periods = reader.periods(source, days[1])
    if not (wanted := periods.is_known & (periods.last >= days[0])).any():
        return None
    return replace(_surveyed(reader, periods.only(source, wanted), scratch), known=periods.span)


def _reader(
    plan: Plan, source: Source, coverages: list[Coverage], lookups: Sequence[Source], workers: Workers, most: float
) -> ActualsReader:
    assert plan.actuals is not None
    wanted = {key for one in coverages for key in one.whole_labels if len(one.labels[key].labels) <= most}
    own = plain_layout(source, plan.actuals, plan, lookups).dimensions
    needed = {key for coverage in coverages for key in coverage.layout.dimensions}.difference(own)
    return ActualsReader(plan, source, wanted | needed, (), lookups, workers)


def _surveyed(reader: ActualsReader, source: Source, scratch: Location) -> Actuals:
    found, coverage = reader.survey(source, scratch)
    scanner = Scanner(reader.layout, reader.catalogs, KeyIndex(found.keys))
    return Actuals(source, scanner, coverage, reader.layout.counted(found.measured))
