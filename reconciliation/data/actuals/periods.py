"""Which periods the actuals have, and in which files. With that, a run reads only the days that it needs."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Flags, Ints
from reconciliation.compute.arrays.keys import KeyIndex, Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.actuals.gaps import missing_days
from reconciliation.data.checks.filters import check_filter
from reconciliation.data.distinct import distinct_rows
from reconciliation.data.periods.spans import Span
from reconciliation.plan import Plan
from reconciliation.remarks import Remark
from reconciliation.sources.filters import Matched
from reconciliation.sources.parts import Part, PinnedTable, length
from reconciliation.storage.cache import Cache
from reconciliation.storage.documents import digest
from reconciliation.version import __version__


@dataclass(frozen=True, eq=False)
class SoldPeriods:
    keys: Keys
    first: Ints  # the first day of each
    last: Ints
    is_known: Flags  # whether it had ended in time to be used
    span: Span | None  # of the known ones
    by_file: list[Ints]  # the periods that each file has
    closed_days: frozenset[int]

    def missing_days(self) -> Ints:
        return missing_days(self.first[self.is_known], self.last[self.is_known], self.closed_days)

    def extract(self, actuals: PinnedTable, wanted: Flags, files: Sequence[int] | None = None) -> PinnedTable:
        """Narrow the actuals to some periods. Rows of other days are not checked: their faults are not this run's."""
        files = range(len(actuals.files)) if files is None else files
        files = [file for file in files if wanted[self.by_file[file]].any()]
        present = np.concatenate([self.by_file[file] for file in files])
        row_filter = actuals.filter
        for key, column in self.keys.columns.items():
            kept = column.take(present[wanted[present]]).used_labels().to_pylist()
            dropped = set(column.take(present).used_labels().to_pylist()).difference(kept)
            if dropped:
                row_filter = row_filter.also_without(key, dropped)
        return actuals.model_copy(update={"filter": row_filter, "files": [actuals.files[file] for file in files]})

    def monthly_extracts(self, actuals: PinnedTable, wanted: Flags) -> list[PinnedTable]:
        """Group the files, about a month to a group, such that no day is in two groups.

        What is worked out from a group is cached, so next week only the newest one has to be read.
        """
        spans = []
        for file, periods in enumerate(self.by_file):
            periods = periods[wanted[periods]]
            if len(periods):
                spans.append((self.first[periods].min(), self.last[periods].max(), file))
        groups: list[list[int]] = []
        group_start = group_end = 0
        for first, last, file in sorted(spans):
            month_start = dt.date.fromordinal(first).replace(day=1).toordinal()
            if first > group_end and month_start > group_start:
                groups.append([])
                group_start = first
            groups[-1].append(file)
            group_end = max(group_end, last)
        return [self.extract(actuals, wanted, sorted(files)) for files in groups]


def files_identity(table: PinnedTable) -> str:
    """Digest all that decides which rows a table has."""
    return digest(table.model_dump(mode="json", include={"files", "filter", "packed_schema"}))


def labels_by_file(actuals: PinnedTable, columns: list[str], cache: Cache, workers: Workers) -> list[Keys]:
    """Give the distinct labels of some columns, file by file. Only the files that are new to the cache are read."""
    files = [actuals.model_copy(update={"files": [file]}) for file in actuals.files]
    names = [f"actuals/{digest([files_identity(file), columns])}" for file in files]
    cached = [cache.find(name, __version__) for name in names]
    unread = [(number, part) for number, file in enumerate(files) if cached[number] is None for part in file.parts()]
    read = {number: [KeyIndex.empty(columns).keys()] for number, _ in unread}
    results = workers.map("Listing the actuals", _part_labels, columns, [part for _, part in unread])
    for (number, _), batches in zip(unread, results):
        read[number] += batches
    for number, batches in read.items():
        _, labels = Keys.joined(batches).distinct()
        cached[number] = cache.keep(names[number], __version__, {"labels": labels.packed()})
    return [Keys.unpacked(arrays["labels"]) for arrays in cached if arrays]


def _part_labels(columns: list[str], part: Part) -> list[Keys]:
    return [distinct_rows({key: batch[key] for key in columns}, length(batch))[1] for batch in part.batches(columns)]


def check_actuals_filter(plan: Plan, actuals: PinnedTable | None, cache: Cache, workers: Workers) -> Iterator[Remark]:
    """Check the filter against all of the actuals, since the days that a run reads may well lack one of its labels."""
    if plan.actuals is None or actuals is None:
        return
    matched: Matched = set()
    for _, key, listed_labels in actuals.filter.conditions():
        labels = Keys.joined(labels_by_file(actuals.unfiltered(), [key], cache, workers)).columns[key].used_labels()
        matched.update((key, label) for label in set(listed_labels).intersection(labels.to_pylist()))
    yield from check_filter(actuals, plan.time.for_file(plan.actuals), matched)
