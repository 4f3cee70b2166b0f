"""Which periods the actuals have, and in which files. With that, a run reads only the days that it needs."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Flags, Ints
from reconciliation.compute.arrays.keys import KeyIndex, Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.distinct import distinct_rows
from reconciliation.data.periods.spans import Span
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

    def extract(self, actuals: PinnedTable, wanted: Flags, files: Sequence[int] | None = None) -> PinnedTable:
        """Narrow the actuals to some periods. Rows of other days are not checked: their faults are not this run's."""
        files = range(len(actuals.files)) if files is None else files
        files = [file for file in files if wanted[self.by_file[file]].any()]
        present = np.concatenate([self.by_file[file] for file in files])
        exclude = dict(actuals.exclude)
        for key, column in self.keys.columns.items():
            kept = column.take(present[wanted[present]]).used_labels().to_pylist()
            dropped = set(column.take(present).used_labels().to_pylist()).difference(kept)
            if dropped:
                exclude[key] = sorted(dropped.union(exclude.get(key, ())))
        return actuals.model_copy(update={"exclude": exclude, "files": [actuals.files[file] for file in files]})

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
    return digest(table.model_dump(mode="json", include={"files", "exclude", "packed_schema"}))


def periods_by_file(actuals: PinnedTable, columns: list[str], cache: Cache, workers: Workers) -> list[Keys]:
    """Give the distinct labels of each file's time columns. Only the files that are new to the cache are read."""
    files = [actuals.model_copy(update={"files": [file]}) for file in actuals.files]
    names = [f"actuals/{digest([files_identity(file), columns])}" for file in files]
    cached = [cache.find(name, __version__) for name in names]
    unread = [(number, part) for number, file in enumerate(files) if cached[number] is None for part in file.parts()]
    read = {number: [KeyIndex.empty(columns).keys()] for number, _ in unread}
    results = workers.map("Dating the actuals", _part_periods, columns, [part for _, part in unread])
    for (number, _), batches in zip(unread, results):
        read[number] += batches
    for number, batches in read.items():
        _, periods = Keys.joined(batches).distinct()
        cached[number] = cache.keep(names[number], __version__, {"periods": periods.packed()})
    return [Keys.unpacked(arrays["periods"]) for arrays in cached if arrays]


def _part_periods(columns: list[str], part: Part) -> list[Keys]:
    return [distinct_rows({key: batch[key] for key in columns}, length(batch))[1] for batch in part.batches(columns)]
