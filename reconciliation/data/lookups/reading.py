"""Reading a plan's lookups: catalogs, which can be large, and calendars."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, count
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Hashes, Ints
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.hashing import SortedHashes, hash_text
from reconciliation.compute.arrays.keys import KeyIndex, Keys, as_text
from reconciliation.compute.workers import Workers
from reconciliation.data.distinct import distinct_rows
from reconciliation.data.layout import Join, Layout
from reconciliation.data.lookups.catalog import Catalog
from reconciliation.data.lookups.keys import SEPARATOR, LookupKey
from reconciliation.data.periods.calendars import Calendar
from reconciliation.data.periods.fiscal import merged
from reconciliation.errors import Refusals, Refused
from reconciliation.limits import BYTES_PER_CATALOG_KEY, Limits
from reconciliation.machine import refuse_unless_it_fits
from reconciliation.plan import GRAINS, Plan
from reconciliation.plan.inputs import lookup_input, name_in_messages
from reconciliation.sources.parts import Part, PinnedTable, labelled, length
from reconciliation.text import fold, listed, shown


@dataclass(frozen=True)
class Lookups:
    """The lookups that some tables use, each by its number in the plan. One lookup can be of both kinds."""

    catalogs: Mapping[int, Catalog]
    calendars: Mapping[int, Calendar]

    @staticmethod
    def of(plan: Plan, catalogs: Mapping[int, Catalog], calendar_rows: Mapping[int, Keys]) -> "Lookups":
        calendars = {}
        for number, rows in calendar_rows.items():
            name, time = name_in_messages(plan, lookup_input(number)), plan.time.for_file(plan.lookups[number])
            calendars[number] = Calendar(name, plan.lookup_keys(number)[0], rows, time)
        return Lookups(catalogs, calendars)

    def catalogs_for(self, layout: Layout) -> dict[int, Catalog]:
        """Pick the catalogs that a table needs, so that no other is sent to its workers."""
        return {join.lookup: self.catalogs[join.lookup] for join in layout.joins.by_row if join.lookup in self.catalogs}


def refuse_rival_calendars(lookups: Lookups) -> None:
    """No two calendars may put a day in different periods of the same grain."""
    by_day = [calendar for calendar in lookups.calendars.values() if calendar.key == "date"]
    for first, second in combinations(by_day, 2):
        for grain in first.times:
            if grain == "date" or grain not in second.times:
                continue
            if merged(grain, [first.times[grain].seen, second.times[grain].seen]) is None:
                raise Refused(
                    f"Both {first.name} and {second.name} give `{grain}`, and they differ. "
                    f"Set `ignore: [{grain}]` for the one that is not meant."
                )


def read_lookups(plan: Plan, layouts: Sequence[Layout], lookups: Sequence[PinnedTable], workers: Workers) -> Lookups:
    catalogs, calendar_rows, refusals = {}, {}, Refusals()
    for number, source in enumerate(lookups):
        keys = plan.lookup_keys(number)
        by_row = _given(
            number, (join for layout in layouts for join in (*layout.joins.catalogs, *layout.joins.factors))
        )
        by_class = _given(number, (join for layout in layouts for join in layout.joins.calendars))
        with refusals.gathered():
            if by_row:
                key = LookupKey(source.name, keys, plan.time.for_file(plan.lookups[number]))
                catalogs[number] = build_catalog(source, key, sorted(by_row), workers)
            if by_class or keys == ["date"]:
                wanted = {*keys, *by_class, *GRAINS} - set(map(plan.column_key, plan.lookups[number].ignore))
                calendar_rows[number] = read_calendar(
                    source, (column for column in source.names if column in wanted), workers.limits
                )
    refusals.refuse_if_any()
    return Lookups.of(plan, catalogs, calendar_rows)


def _given(lookup: int, joins: Iterable[Join]) -> set[str]:
    return {column for join in joins if join.lookup == lookup for column in (*join.columns, *join.repeats)}


def read_calendar(source: PinnedTable, columns: Iterable[str], limits: Limits) -> Keys:
    if source.rows > limits.calendar_days:
        raise Refused(f"{source.name} has {source.rows:,} rows; the limit for a calendar is {limits.calendar_days:,}.")
    columns = list(columns)
    batches = [batch for part in source.parts() for batch in part.batches(columns)]
    if not batches:
        raise Refused(f"{source.name} has no rows left after `exclude`.")
    return Keys.joined([Keys({key: labelled(one[key]).compact() for key in columns}, length(one)) for one in batches])


def build_catalog(source: PinnedTable, key: LookupKey, columns: list[str], workers: Workers) -> Catalog:
    if source.rows > workers.limits.catalog_keys:
        raise Refused(
            f"{source.name} has {source.rows:,} rows; the limit for a lookup is {workers.limits.catalog_keys:,}."
        )
    size, remedy = source.rows * BYTES_PER_CATALOG_KEY, "Keep only the keys in use, or use a larger machine."
    refuse_unless_it_fits(size, f"{source.name} has {source.rows:,} keys", remedy, workers.limits)
    for seed in count():  # a second seed is needed only if two different keys share a hash
        parts = workers.map(f"Reading {source.name}", _read_part, (key, columns, seed), source.parts())
        batches = [batch for part in parts for batch in part]
        parts.clear()
        catalog = _joined(seed, batches, source.name)
        repeated = catalog.hashes[1:][catalog.hashes[1:] == catalog.hashes[:-1]]
        if not len(repeated):
            break
        _refuse_repeats(source, key, seed, np.unique(repeated))
    return catalog


def _read_part(job: tuple[LookupKey, list[str], int], part: Part) -> list[tuple[Hashes, Ints, Keys]]:
    key, columns, seed = job
    read = []
    for batch in part.batches([*key.inputs(part.types), *columns]):
        codes, labels = key.of(batch).compact()
        entries, supplied = distinct_rows({name: batch[name] for name in columns}, length(batch))
        hashes = np.take(hash_text(labels, seed), codes, out=batch_array(len(codes), np.uint64))
        read.append((hashes, entries.astype(_smallest_type(supplied.size)), supplied))
    return read


def _smallest_type(entries: int) -> np.dtype[Any]:
    return np.min_scalar_type(-entries)  # signed, since -1 stands for an absent key


def _joined(seed: int, batches: list[tuple[Hashes, Ints, Keys]], name: str) -> Catalog:
    """Only the hashes are sorted. Each entry then finds its place, which takes less memory than their order would."""
    if not batches:
        raise Refused(f"{name} has no rows left after `exclude`.")
    index = KeyIndex.empty(batches[0][2].columns)
    numbers = [index.add(keys) for _, _, keys in batches]
    hashes = np.concatenate([some for some, _, _ in batches])
    hashes.sort()
    entries = np.zeros(len(hashes), _smallest_type(index.size))
    search = SortedHashes(hashes)
    while batches:
        some, local, _ = batches.pop()
        entries[search.find(some)] = numbers.pop()[local]
    pa.default_memory_pool().release_unused()
    return Catalog(seed, hashes, entries, index.keys())


def _refuse_repeats(source: PinnedTable, key: LookupKey, seed: int, repeated: Hashes) -> None:
    seen: dict[str, int] = {}
    for part in source.parts():
        for batch in part.batches(key.inputs(part.types)):
            codes, labels = key.of(batch).compact()
            chosen = codes[np.isin(hash_text(labels, seed), repeated[:20])[codes]]
            for code, times in zip(*np.unique(chosen, return_counts=True)):
                seen[labels[code].as_py()] = seen.get(labels[code].as_py(), 0) + times
    if twice := sorted(label for label, times in seen.items() if times > 1):
        names = "` and `".join(source.names[column] for column in key.columns)
        raise Refused(
            f"{source.name} lists the same `{names}` more than once: "
            f"{listed((shown(one.replace(SEPARATOR, ' ')) for one in twice), total=len(repeated))}. "
            "Keep one row for each."
        )


def near_misses(source: PinnedTable, key: str, absent: list[str]) -> list[str]:
    """Keys of the catalog that differ from absent ones only by case, spacing, accent form or leading zeros."""
    wanted, found = pa.array([fold(label).lstrip("0") for label in absent]), []
    for part in source.parts():
        for batch in part.batches([key]):
            labels = as_text(labelled(batch[key]).compact().labels)
            folded = pc.utf8_ltrim(pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_normalize(labels, "NFKC"))), "0")
            found += labels.filter(pc.is_in(folded, wanted)).to_pylist()
    return found
