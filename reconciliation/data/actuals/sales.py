"""What really sold, summed to any table's grain."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import xxhash

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.compute.arrays.hashing import hash_rows
from reconciliation.compute.arrays.keys import Coded, Keys
from reconciliation.compute.workers import Pass, Workers
from reconciliation.data.actuals.row_keys import RowHasher, sampled_series
from reconciliation.data.actuals.stock_counts import entries_of_counts
from reconciliation.data.coverage import Coverage
from reconciliation.data.distinct import labels_of
from reconciliation.data.entries import Entries
from reconciliation.data.lookups.dated import CatalogHistory
from reconciliation.data.over_time import is_summed
from reconciliation.data.periods.divisions import Division
from reconciliation.data.periods.spans import Span
from reconciliation.data.rows import numbers
from reconciliation.data.scanner import Scanner
from reconciliation.data.successors import Successors
from reconciliation.errors import Refused
from reconciliation.limits import BYTES_PER_SCORED_ACTUAL
from reconciliation.machine import refuse_unless_it_fits
from reconciliation.remarks import ReviewWarning
from reconciliation.sources.parts import Batch, Part, PinnedTable
from reconciliation.storage.cache import Arrays, Cache
from reconciliation.storage.documents import digest
from reconciliation.text import listed
from reconciliation.version import __version__


@dataclass(frozen=True, eq=False)
class Extract:
    """Some of the actuals' files, whose days no others have."""

    table: PinnedTable
    identity: str
    classes: Keys
    totals: Floats


@dataclass
class Actuals:
    extracts: list[Extract]
    scanner: Scanner
    coverage: Coverage
    cache: Cache
    known: Span | None  # the days that the actuals cover, where only some of those were loaded
    successors: Successors  # the coverage and all sums have the newest labels
    catalogs: CatalogHistory
    warnings: list[ReviewWarning]
    _labels: dict[str, pa.Array] = field(default_factory=dict)

    @cached_property
    def totals(self) -> Floats:
        """What each class sold."""
        return np.concatenate([extract.totals for extract in self.extracts])

    def labels(self, key: str, workers: Workers) -> pa.Array:
        """Give the distinct labels of a column."""

        def read(table: PinnedTable) -> Arrays:
            labels = labels_of(table, key, workers)
            return {"labels": Keys({key: Coded(np.arange(len(labels)), labels)}, len(labels)).packed()}

        if key in self.coverage.whole_labels:
            return self.coverage.labels[key].used_labels()
        if key not in self._labels:
            by_extract = []
            for extract in self.extracts:
                arrays = cached_actuals(self.cache, [extract.identity, key], partial(read, extract.table))
                by_extract.append(Keys.unpacked(arrays["labels"]))
            self._labels[key] = self.successors.renamed(key, Keys.joined(by_extract).columns[key]).labels
        return self._labels[key]

    def span(self, until: dt.date | None = None, division: Division | None = None) -> Span | None:
        """Give the days that can be scored. A fiscal period has only those that a table or a calendar gives it."""
        span = self.known or self.coverage.span()
        if span is None:
            return None
        first, last = division.fiscal.span if division and division.fiscal else span
        return max(span[0], first), min(span[1], last, (until or dt.date.max).toordinal())

    def entries(self, labels: list[str], division: Division) -> Entries:
        """Give the classes their keys, and the share with which they count toward those."""
        if is_summed(self.coverage):
            return self.coverage.entries(labels, [division])
        return entries_of_counts(self.coverage, labels, division)

    def hasher(self, table: Coverage, labels: list[str]) -> RowHasher:
        """Give what keys the actuals' rows by a table's periods, and by these labels.

        This raises Refused, with half a sentence, if they cannot be summed so.
        """
        self._refuse_unless_comparable(table, labels)
        entries = self.entries([key for key in labels if key in self.coverage.labels], table.division())
        are_weeks_split = len(entries.classes) > self.coverage.size
        both_weekly = table.grain == self.coverage.grain == "week"
        if are_weeks_split or (both_weekly and table.week_start() != self.coverage.week_start()):
            raise Refused(f"the actuals' weeks do not add up to its {table.grain}s")
        return RowHasher(
            labels, dict(entries.keys.columns), self.successors, None if is_summed(self.coverage) else entries.shares
        )

    def sales(self, hasher: RowHasher, workers: Workers, share: float = 1.0) -> ByHash:
        """Sum the sales by the hasher's keys. Series outside the sampled `share` may be left out."""
        if not hasher.by_row and not hasher.counts_rows:
            classes = np.arange(self.coverage.size)
            return ByHash.added([ByHash(hasher.hashes({}, classes), hasher.counted(self.totals, classes))])
        rows = share * sum(extract.table.rows for extract in self.extracts)
        if set(hasher.labels) >= set(self.coverage.layout.series_columns) and rows > workers.limits.scored_actuals:
            raise Refused(f"the actuals have more than {workers.limits.scored_actuals:,} rows")
        return ByHash.added(self._summed_from_rows(_SalesJob(self.scanner, hasher, share), workers))

    def _refuse_unless_comparable(self, table: Coverage, labels: list[str]) -> None:
        available = {*self.coverage.labels, *self.coverage.layout.dimensions}
        if lacking := [key for key in labels if key not in available]:
            raise Refused(f"the actuals have no column {listed(lacking)}")
        if table.grain is None or self.coverage.grain is None:
            raise Refused("it and the actuals both need a time column")
        if table.times_of_day:
            raise Refused("it has times of day, and only whole days are scored")

    def _summed_from_rows(self, job: "_SalesJob", workers: Workers) -> list[ByHash]:
        by_class = job.hasher.by_class
        class_hashes = hash_rows((by_class[key] for key in sorted(by_class)), self.coverage.size)
        by_extract: list[ByHash] = []
        stop = 0
        for extract in self.extracts:
            start, stop = stop, stop + extract.classes.size
            # The same files give other sums once a calendar puts their days in other periods.
            periods = xxhash.xxh3_64_hexdigest(class_hashes[start:stop].data)
            if job.hasher.shares is not None:  # which change as a period's later days come in
                periods += xxhash.xxh3_64_hexdigest(job.hasher.shares[start:stop].tobytes())
            keys_so_far = sum(len(sales.hashes) for sales in by_extract)
            summing = partial(_sum_extract, job, extract, keys_so_far, workers)
            identity = [extract.identity, job.hasher.labels, job.share, periods, self.successors.digest()]
            identity += ["rows"] * job.hasher.counts_rows
            by_extract.append(ByHash(**cached_actuals(self.cache, identity, summing)))
        return by_extract


def cached_actuals(cache: Cache, identity: object, make: Callable[[], Arrays]) -> Arrays:
    return cache.recall(f"actuals/{digest(identity)}", __version__, make)


@dataclass(frozen=True, eq=False)
class _SalesJob:
    scanner: Scanner
    hasher: RowHasher
    share: float


def _sum_extract(job: _SalesJob, extract: Extract, keys_so_far: int, workers: Workers) -> Arrays:
    by_part: list[ByHash] = []

    def keep(_: Part, sales: ByHash) -> None:
        by_part.append(sales)
        if sum(len(kept.hashes) for kept in by_part[1:]) > max(len(by_part[0].hashes), workers.limits.held_hashes):
            by_part[:] = [ByHash.added(by_part)]
        keys = keys_so_far + sum(len(kept.hashes) for kept in by_part)
        what = f"the actuals have {keys:,} of its keys or more"
        refuse_unless_it_fits(keys * BYTES_PER_SCORED_ACTUAL, what, "Use a larger machine", workers.limits)

    workers.run(Pass("Summing the actuals", _part_sales, job, extract.table.parts(), keep))
    return vars(ByHash.added(by_part))


def _part_sales(job: _SalesJob, part: Part) -> ByHash:
    scanner, hasher, layout = job.scanner, job.hasher, job.scanner.layout
    by_batch = []
    for batch in part.batches([*scanner.class_inputs, *hasher.by_row, layout.value, *scanner.factor_inputs]):
        if job.share < 1 and batch.keys() >= set(hasher.labels):
            chosen, _ = sampled_series(hasher.labels, hasher.successors.in_batch(batch), job.share)
            if not len(chosen):
                continue
            batch = {key: column.take(chosen) for key, column in batch.items()}
        owner = scanner.classed(batch).owner
        sales = ByHash(hasher.hashes(batch, owner), hasher.counted(units_of(scanner, batch), owner))
        by_batch.append(ByHash.added([sales]))
    return ByHash.added(by_batch)


def units_of(scanner: Scanner, batch: Batch) -> Floats:
    """Give what each row sold, times the actuals' own factor."""
    layout = scanner.layout
    return numbers(batch[layout.value]) * layout.measures.own_factor_by_row(scanner.factors(batch))
