"""The plan's actuals, checked like a table."""

import datetime as dt
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Flags, Ints
from reconciliation.compute.arrays.keys import KeyIndex, Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.checks.faults import report_faults
from reconciliation.data.coverage import Coverage
from reconciliation.data.distinct import distinct_rows
from reconciliation.data.intake import check_counted_once
from reconciliation.data.laying_out import set_class_columns
from reconciliation.data.lookups.joins import factor_joins, keep_joins, plain_layout, set_measures
from reconciliation.data.lookups.reading import read_lookups
from reconciliation.data.lookups.versions import editions
from reconciliation.data.measures import Factor
from reconciliation.data.periods.spans import Span
from reconciliation.data.scanner import Scanner
from reconciliation.data.survey import Survey, survey
from reconciliation.errors import Refusals, Refused
from reconciliation.model.model import calendars_of
from reconciliation.plan import GRAINS, Plan
from reconciliation.sources.parts import Part, PinnedTable, length
from reconciliation.storage import Location
from reconciliation.storage.documents import digest
from reconciliation.storage.memory import Memory
from reconciliation.version import __version__


@dataclass(frozen=True)
class Periods:
    """Those that the actuals have."""

    keys: Keys
    first: Ints
    last: Ints
    is_known: Flags
    span: Span | None  # of the known ones
    by_file: list[Ints]

    def only(self, source: PinnedTable, wanted: Flags, files: Iterable[int] | None = None) -> PinnedTable:
        """Rows of other days are not even checked: a fault in them is none of this run's."""
        files = [at for at in (range(len(source.files)) if files is None else files) if wanted[self.by_file[at]].any()]
        exclude, present = dict(source.exclude), np.concatenate([self.by_file[at] for at in files])
        for key, column in self.keys.columns.items():
            kept = column.take(present[wanted[present]]).used_labels().to_pylist()
            if other := set(column.take(present).used_labels().to_pylist()).difference(kept):
                exclude[key] = sorted(other.union(exclude.get(key, ())))
        return source.model_copy(update={"exclude": exclude, "files": [source.files[at] for at in files]})

    def instalments(self, source: PinnedTable, wanted: Flags) -> list[PinnedTable]:
        """Groups of files, about one for a month, such that no day is in two groups."""
        owned = ((at, own[wanted[own]]) for at, own in enumerate(self.by_file))
        spans = sorted((self.first[own].min(), self.last[own].max(), at) for at, own in owned if len(own))
        groups, start, end = list[list[int]](), 0, 0
        for first, last, at in spans:
            if first > end and dt.date.fromordinal(first).replace(day=1).toordinal() > start:
                groups.append([])
                start = first
            groups[-1].append(at)
            end = max(end, last)
        return [self.only(source, wanted, sorted(files)) for files in groups]


class ActualsReader:
    """In classes by their periods and the `wanted` columns."""

    def __init__(
        self,
        plan: Plan,
        source: PinnedTable,
        wanted: set[str],
        in_ties: Sequence[Factor],
        lookups: Sequence[PinnedTable],
        workers: Workers,
    ) -> None:
        """Of the factors `in_ties`, they get those whose columns they have or can look up."""
        assert plan.actuals is not None
        self._plan, self._file, self._lookups, self._workers = plan, plan.actuals, lookups, workers
        self.layout = layout = plain_layout(source, self._file, plan, lookups)
        self.factors = [Factor()] + [
            factor
            for factor in in_ties
            if all(
                key in layout.names or factor_joins(layout, key, self._file, plan, lookups) for key in factor.columns
            )
        ]
        set_measures(layout, self.factors, self._file, plan, lookups)
        keep_joins(layout, wanted)
        set_class_columns(layout, wanted)
        self.catalogs, calendar_rows = read_lookups(plan, [layout], lookups, workers)
        self._calendars, self._time = calendars_of(plan, calendar_rows), plan.time.for_file(self._file)
        self._all_periods: Coverage | None = None

    def identity(self, memory: Memory) -> str:
        """Of all that decides how a file is read."""
        lookups = [lookup.model_dump(mode="json") for lookup in self._plan.lookups]
        settings = [one.model_dump(mode="json") for one in (self._file, self._plan.time, self.layout)]
        names = editions(self._lookups, self.catalogs, self._calendars, memory)
        return digest([__version__, settings, lookups, names])

    def coverage(self, classes: Keys) -> Coverage:
        return Coverage(self.layout, classes, self._time, self._calendars)

    def periods(self, source: PinnedTable, last_known_day: int, memory: Memory | None = None) -> Periods:
        if not (columns := [key for key in self.layout.dimensions if key in GRAINS]):
            raise Refused("The actuals need a time column. Name theirs under `time`, or with `rename`.")
        by_file = _periods_by_file(source, columns, memory or Memory(), self._workers)
        if not any(own.size for own in by_file):
            raise Refused("The actuals have no rows left after `exclude`.")
        numbers, keys = Keys.joined(by_file).distinct()
        self._all_periods = self.coverage(keys)
        first, last = self._all_periods.days()
        if not last.all():
            raise Refused("The actuals need periods that name days. Date them, or give a calendar under `lookups`.")
        self._settle_day_first(keys, first)
        known = np.flatnonzero(last <= last_known_day)
        span = self.coverage(keys.take(known)).span() if len(known) else None
        own = np.split(numbers, np.cumsum([one.size for one in by_file])[:-1])
        return Periods(keys, first, last, last <= last_known_day, span, own)

    def _settle_day_first(self, keys: Keys, days: Ints) -> None:
        """By all periods, since the few that are wanted may read either way."""
        for is_first in (True, False) if self._time.day_first is None else ():
            time = self._time.model_copy(update={"day_first": is_first})
            with suppress(Refused):
                if np.array_equal(Coverage(self.layout, keys, time, self._calendars).days()[0], days):
                    self._time = time
                    return

    def survey(self, source: PinnedTable, scratch: Location) -> Survey:
        [(found, faults)] = survey([(source, Scanner(self.layout, self.catalogs))], scratch, self._workers)
        report_faults(faults, self.layout, self._lookups, refusals := Refusals())
        refusals.refuse_if_any()
        if found is None:
            raise Refused("The actuals have no rows left after `exclude`.")
        coverage = self._all_periods or self.coverage(found.keys)
        check_counted_once(self._file, source, self.layout, found, coverage, self._workers)
        return found


def files_identity(source: PinnedTable) -> str:
    return digest(source.model_dump(mode="json", include={"files", "exclude", "packed_schema"}))


def _periods_by_file(source: PinnedTable, columns: list[str], memory: Memory, workers: Workers) -> list[Keys]:
    files = [source.model_copy(update={"files": [file]}) for file in source.files]
    names = [f"actuals/{digest([files_identity(file), columns])}" for file in files]
    kept, parts, owners = [memory.find(name, __version__) for name in names], list[Part](), list[int]()
    for at, file in enumerate(files):
        own = file.parts() if kept[at] is None else []
        parts, owners = parts + own, owners + [at] * len(own)
    read = {at: [KeyIndex.empty(columns).keys()] for at in owners}
    for at, found in zip(owners, workers.map("Dating the actuals", _part_periods, columns, parts)):
        read[at] += found
    for at, found in read.items():
        kept[at] = memory.keep(names[at], __version__, {"periods": Keys.joined(found).distinct()[1].packed()})
    return [Keys.unpacked(arrays["periods"]) for arrays in kept if arrays]


def _part_periods(columns: list[str], part: Part) -> list[Keys]:
    return [distinct_rows({key: batch[key] for key in columns}, length(batch))[1] for batch in part.batches(columns)]
