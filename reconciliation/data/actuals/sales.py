"""What really sold, summed to any table's grain."""

import datetime as dt
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import xxhash

from reconciliation import limits
from reconciliation.compute.arrays import Floats, Hashes, Ints
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.compute.arrays.hashing import hash_rows
from reconciliation.compute.arrays.keys import Coded, KeyIndex, Keys
from reconciliation.compute.workers import Pass, Workers
from reconciliation.data.actuals.reading import ActualsReader, files_identity
from reconciliation.data.coverage import Coverage
from reconciliation.data.distinct import labels_of
from reconciliation.data.lookups.joins import plain_layout
from reconciliation.data.periods.divisions import Division
from reconciliation.data.periods.spans import Span
from reconciliation.data.rows import numbers
from reconciliation.data.scanner import Scanner, series_hashes
from reconciliation.errors import Refused
from reconciliation.machine import refuse_unless_it_fits
from reconciliation.model.constraints.ties.to_date import ACTUALS
from reconciliation.plan import Plan
from reconciliation.sources import delivery
from reconciliation.sources.parts import Batch, Part, PinnedTable, labelled
from reconciliation.sources.pull import pull
from reconciliation.storage import Location
from reconciliation.storage.documents import digest
from reconciliation.storage.memory import Arrays, Memory
from reconciliation.text import listed
from reconciliation.version import __version__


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
class Instalment:
    """Some of the actuals' files, whose days no others have."""

    source: PinnedTable
    identity: str
    classes: Keys
    totals: Floats


@dataclass
class Actuals:
    instalments: list[Instalment]
    scanner: Scanner
    coverage: Coverage
    memory: Memory
    known: Span | None = None  # the days that they cover, where some have been left out
    _labels: dict[str, pa.Array] = field(default_factory=dict)
    _sales: dict[tuple[object, ...], ByHash] = field(default_factory=dict)

    @cached_property
    def totals(self) -> Floats:
        """By class."""
        return np.concatenate([one.totals for one in self.instalments])

    def labels(self, key: str, workers: Workers) -> pa.Array:
        def read(source: PinnedTable) -> Arrays:
            labels = labels_of(source, key, workers)
            return {"labels": Keys({key: Coded(np.arange(len(labels)), labels)}, len(labels)).packed()}

        if key in self.coverage.whole_labels:
            return self.coverage.labels[key].used_labels()
        if key not in self._labels:
            kept = (_recalled(self.memory, [one.identity, key], partial(read, one.source)) for one in self.instalments)
            self._labels[key] = Keys.joined([Keys.unpacked(one["labels"]) for one in kept]).columns[key].labels
        return self._labels[key]

    def span(self, until: dt.date | None = None, division: Division | None = None) -> Span | None:
        """Fiscal periods have their actuals only on the days that a table or a calendar gives them."""
        if (span := self.known or self.coverage.span()) is None:
            return None
        first, last = division.fiscal.span if division and division.fiscal else span
        return max(span[0], first), min(span[1], last, (until or dt.date.max).toordinal())

    def sales(self, table: Coverage, workers: Workers, labels: list[str] | None = None, share: float = 1.0) -> ByHash:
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
                found = [ByHash(keyed.hashes({}, entries.classes), self.totals)]
            elif share * sum(one.source.rows for one in self.instalments) > limits.SCORED_ACTUALS:
                raise Refused(f"the actuals have more than {limits.SCORED_ACTUALS:,} rows")
            else:
                found = self._by_row(table.table, keyed, share, workers)
            self._sales[grain] = ByHash.added(found)
        return self._sales[grain]

    def _by_row(self, table: str, keyed: Keyed, share: float, workers: Workers) -> list[ByHash]:
        found, start, keys = [], 0, 0
        by_class = hash_rows((keyed.by_class[key] for key in sorted(keyed.by_class)), self.coverage.size)

        def summed(source: PinnedTable) -> Arrays:
            parts: list[ByHash] = []

            def keep(_: Part, more: ByHash) -> None:
                parts.append(more)
                count = keys + sum(len(some.hashes) for some in parts)
                size, what = count * limits.BYTES_PER_SCORED_ACTUAL, f"the actuals have {count:,} of its keys or more"
                refuse_unless_it_fits(size, what, "Use a larger machine")

            workers.run(Pass(f"Summing the actuals for {table}", _part_sales, (keyed, share), source.parts(), keep))
            return vars(ByHash.added(parts))

        for one in self.instalments:
            periods = xxhash.xxh3_64_hexdigest(by_class[start : (start := start + one.classes.size)].data)
            identity = [one.identity, keyed.labels, share, periods]
            found.append(ByHash(**_recalled(self.memory, identity, partial(summed, one.source))))
            keys += len(found[-1].hashes)
        return found


def _recalled(memory: Memory, identity: object, make: Callable[[], Arrays]) -> Arrays:
    return memory.recall(f"actuals/{digest(identity)}", __version__, make)


def sampled_series(columns: list[str], batch: Batch, share: float) -> tuple[Ints, Hashes]:
    """The rows of about this share of the series, and their hashes. Every table and snapshot draws the same ones."""
    series = series_hashes(columns, batch)
    chosen = np.flatnonzero(series / 2.0**64 <= share)
    return chosen, series[chosen]


def _part_sales(job: tuple[Keyed, float], part: Part) -> ByHash:
    (keyed, share), found = job, []
    layout = keyed.scanner.layout
    for batch in part.batches([*layout.class_inputs, *keyed.by_row, *layout.number_columns]):
        if share < 1 and batch.keys() >= set(keyed.labels):
            if not len(chosen := sampled_series(keyed.labels, batch, share)[0]):
                continue
            batch = {key: column.take(chosen) for key, column in batch.items()}
        local, classes = keyed.scanner.classes(batch)
        units = numbers(batch[layout.value]) * layout.own_factor(keyed.scanner.factors(batch))
        found.append(ByHash.added([ByHash(keyed.hashes(batch, classes[local]), units)]))
    return ByHash.added(found)


def pull_actuals(plan: Plan, scratch: Location, workers: Workers) -> PinnedTable:
    assert plan.actuals is not None
    place, listing = delivery.place(plan.actuals, None), delivery.listing_of(plan, plan.actuals, None)
    return pull(ACTUALS, plan.actuals, plan, place, listing, scratch / "parsed", workers)


def reader_for(
    plan: Plan,
    source: PinnedTable,
    coverages: Collection[Coverage],
    lookups: Sequence[PinnedTable],
    workers: Workers,
    most_labels: float = np.inf,
) -> ActualsReader:
    """In classes by the columns that the tables' classes have."""
    assert plan.actuals is not None
    wanted = {key for one in coverages for key in one.whole_labels if len(one.labels[key].labels) <= most_labels}
    own = plain_layout(source, plan.actuals, plan, lookups).dimensions
    needed = {key for coverage in coverages for key in coverage.layout.dimensions}.difference(own)
    return ActualsReader(plan, source, wanted | needed, (), lookups, workers)


def all_actuals(reader: ActualsReader, source: PinnedTable, scratch: Location) -> Actuals:
    return _surveyed(reader, [source], scratch, Memory())


def actuals_between(
    reader: ActualsReader, source: PinnedTable, days: Span, scratch: Location, memory: Memory
) -> Actuals | None:
    """Those of the periods that end on one of these days, if there are any."""
    periods = reader.periods(source, days[1], memory)
    if not (wanted := periods.is_known & (periods.last >= days[0])).any():
        return None
    return replace(_surveyed(reader, periods.instalments(source, wanted), scratch, memory), known=periods.span)


def _surveyed(reader: ActualsReader, sources: list[PinnedTable], scratch: Location, memory: Memory) -> Actuals:
    def surveyed(source: PinnedTable) -> Arrays:
        found = reader.survey(source, scratch)
        return {"classes": found.keys.packed(), "totals": reader.layout.counted(found.measured)}

    instalments, settings = [], reader.identity(memory)
    for source in sources:
        identity = digest([settings, files_identity(source)])
        kept = _recalled(memory, identity, partial(surveyed, source))
        classes = Keys.unpacked(kept["classes"], len(kept["totals"]))
        instalments.append(Instalment(source, identity, classes, kept["totals"]))
    classes = Keys.joined([one.classes for one in instalments])
    scanner = Scanner(reader.layout, reader.catalogs, KeyIndex(classes))
    return Actuals(instalments, scanner, reader.coverage(classes), memory)
