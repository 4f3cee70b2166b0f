"""Keys that a table holds twice, whose demand would be counted twice."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays.keys import Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.checks.duplicate_search import Duplicates, Hasher, RowKey, find_duplicates
from reconciliation.data.coverage import Coverage
from reconciliation.data.periods.intervals import wall_time
from reconciliation.data.survey import Survey
from reconciliation.errors import Refused
from reconciliation.plan import File, Time
from reconciliation.sources.parts import PinnedTable, length
from reconciliation.sources.periods.spellings import parse_times
from reconciliation.text import byte_size, counted, listed, sample_keys

_EXAMINED_KEYS = 20  # whose rows are read again, to see what tells them apart
_FRACTION = re.compile(r"-?\d*[.,]\d+")
_LAST_HOUR_OF_CHANGES = 3  # no zone puts its clocks back later in the night


def refuse_duplicates(
    table: PinnedTable, file: File, survey: Survey, coverage: Coverage | None, workers: Workers
) -> None:
    """Search for duplicate keys, unless the order of the rows has proved that there are none."""
    # The survey took labels as they are spelt. If one has several spellings, its proof and its hashes are no use.
    spellings = coverage.spellings if coverage else {}
    if survey.is_unique and not spellings:
        return
    hasher = replace(survey.hasher, spellings=spellings)
    if not hasher.dimensions:
        remedies = [*_ignored_key(table, hasher, [()]), f"Add one, or keep one row.{_unread(table)}"]
        raise Refused(f"{table.name} has several rows and no dimension column to tell them apart. {' '.join(remedies)}")
    repeated_times = coverage.repeated_times if coverage else []
    hashed = {} if spellings or repeated_times else survey.hashed
    if not hashed and not hasher.has_room():
        raise Refused(
            f"{table.name} is in no order that proves its keys unique, and checking them needs "
            f"{byte_size(hasher.bytes_needed)} at {hasher.spill.parent}. Free some space, or deliver the table sorted."
        )
    try:
        others = table.with_filter(table.filter.also_without("date", set(repeated_times))) if repeated_times else table
        duplicates = find_duplicates(others, hasher, hashed, workers)
    finally:
        if hasher.spills:
            hasher.spill.delete()
    if repeated_times and not duplicates.samples:
        times_seen = _count_rows(table, hasher, {"date": repeated_times}, hasher.dimensions)
        keys = sorted(key for key, times in times_seen.items() if times > 2)
        duplicates = Duplicates(keys, len(keys))
    if duplicates.samples:
        raise Refused(_in_words(table, file, hasher, duplicates, coverage))


def _in_words(table: PinnedTable, file: File, hasher: Hasher, duplicates: Duplicates, coverage: Coverage | None) -> str:
    names = [table.names[key] for key in hasher.dimensions]
    samples = sample_keys((dict(zip(names, labels)) for labels in duplicates.samples), duplicates.total)
    remedies = list(_ignored_key(table, hasher, duplicates.samples[:_EXAMINED_KEYS]))
    if len(file.sheets) > 1:
        remedies.append("If each sheet is for another label, keep their titles, as with `rename: {sheet: region}`.")
    if coverage and coverage.times_of_day and not coverage.time.zone and _are_at_a_change(hasher, duplicates.samples):
        remedies.append("If the clocks go back in that hour, name the zone, as in `time: {zone: Europe/Berlin}`.")
    remedies = remedies or [f"Keep one row for each key, or add the column that tells them apart.{_unread(table)}"]
    finding = f"{table.name} has {counted(duplicates.total, 'duplicate key')}: {samples}."
    return " ".join([finding, "Each would be counted twice.", *remedies])


def _ignored_key(table: PinnedTable, hasher: Hasher, keys: Sequence[RowKey]) -> Iterator[str]:
    """Name the ignored columns in which the rows of these keys all differ. Fractions are measures, and no keys."""
    where = {column: sorted(set(labels)) for column, labels in zip(hasher.dimensions, zip(*keys))}
    telling = []
    for column in table.ignored:
        if pa.types.is_nested(table.types[column]):
            continue
        times_seen = _count_rows(table, hasher, where, [*hasher.dimensions, column])
        rows = {labels: times for labels, times in times_seen.items() if labels[:-1] in keys}
        if len(rows) > len(keys) and max(rows.values()) == 1 and not any(_FRACTION.fullmatch(row[-1]) for row in rows):
            telling.append(f"`{table.names[column]}`")
    if telling:
        yield (
            f"The rows differ in {listed(telling)}, which is under `ignore`. Take it off that list if they are parts "
            "of the demand, or pick one label with `only` if they are versions of it."
        )


def _unread(table: PinnedTable) -> str:
    """A data frame's ignored columns are not read, so nothing can be said of their labels."""
    unread = [f"`{table.names[key]}`" for key in table.ignored if pa.types.is_null(table.types[key])]
    return f" If that is {listed(unread, separator=' or ')}, take it off `ignore`." if unread else ""


def _count_rows(table: PinnedTable, hasher: Hasher, where: dict[str, list[str]], columns: list[str]) -> Counter[RowKey]:
    """Count the rows that have some labels, by their labels in these columns."""
    times_seen: Counter[RowKey] = Counter()
    for part in table.with_filter(table.filter.also_only(where)).parts():
        for batch in part.batches(columns):
            numbers, keys = Keys({key: hasher.labels(key, batch[key]) for key in columns}, length(batch)).distinct()
            for record, times in zip(keys.records(range(keys.size)), np.bincount(numbers)):
                times_seen[tuple(record.values())] += int(times)
    return times_seen


def _are_at_a_change(hasher: Hasher, keys: Sequence[RowKey]) -> bool:
    """Say whether all the keys lie in the small hours, when clocks are put back."""
    labels = {key[hasher.dimensions.index("date")] for key in keys}
    moments = []
    with suppress(Refused):
        moments = [wall_time(period.key) for period in parse_times(sorted(labels), Time(), "")]
    return bool(moments) and all(moment.hour <= _LAST_HOUR_OF_CHANGES for moment in moments)
