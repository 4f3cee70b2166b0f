"""Find keys that a table holds twice, in bounded memory, from their hashes."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from reconciliation.arrays import Ints
from reconciliation.arrays.hashing import Hashes, hash_rows
from reconciliation.arrays.keys import Coded, Keys
from reconciliation.compute.workers import Workers
from reconciliation.errors import Refused
from reconciliation.storage import Location
from reconciliation.tables.source import Part, Source, labelled, length
from reconciliation.text import byte_size, counted, sample_keys

SORTED_AT_ONCE = 2**23
_MOST_SUSPECTS = 1000


@dataclass(frozen=True)
class _Search:
    dimensions: list[str]
    spellings: Mapping[str, Mapping[str, str]]  # by column, the one spelling of labels that have several
    spill: Location
    buckets: int

    def batches(self, part: Part) -> Iterator[tuple[Keys, Hashes]]:
        for batch in part.batches(self.dimensions):
            columns = {name: self._spelt(name, labelled(batch[name])) for name in self.dimensions}
            yield Keys(columns, length(batch)), hash_rows(columns.values(), length(batch))

    def _spelt(self, name: str, column: Coded) -> Coded:
        if name not in self.spellings:
            return column
        column = column.compact()
        return column.relabelled([self.spellings[name].get(label, label) for label in column.labels.to_pylist()])


def refuse_duplicates(
    source: Source, dimensions: list[str], spellings: Mapping[str, Mapping[str, str]], spill: Location, workers: Workers
) -> None:
    """Equal hashes only raise a suspicion. The labels themselves decide."""
    if not dimensions:
        raise Refused(
            f"{source.name} has several rows and no dimension column to tell them apart. Add one, or keep one row."
        )
    search = _Search(dimensions, spellings, spill, -(-source.rows // SORTED_AT_ONCE))
    label, parts = f"Looking for duplicates in {source.name}", source.parts()
    if search.buckets == 1:
        found = [_repeats(np.concatenate(list(workers.map(label, _hashes, search, parts))))]
    else:
        if spill.free_bytes() < 8 * source.rows:
            raise Refused(
                f"{source.name} is in no order that proves its keys unique, and checking them needs "
                f"{byte_size(8 * source.rows)} at {spill}. Free some space, or deliver the table sorted."
            )
        try:
            runs = [run for part in workers.map(label, _spill, search, parts) for run in part]
            slices = [[(url, ends[k], ends[k + 1]) for url, ends in runs] for k in range(search.buckets)]
            found = list(workers.map(label, _bucket_repeats, spill, slices))
        finally:
            spill.delete()
    suspects = np.concatenate([hashes for hashes, _ in found])[:_MOST_SUSPECTS]
    if not len(suspects):
        return
    seen = sum(workers.map(label, _keys_of, (search, np.sort(suspects)), parts), Counter[tuple[str, ...]]())
    if twice := sorted(key for key, times in seen.items() if times > 1):
        total = len(twice) if len(suspects) < _MOST_SUSPECTS else sum(count for _, count in found)
        keys = (dict(zip((source.names[name] for name in dimensions), key)) for key in twice)
        raise Refused(
            f"{source.name} has {counted(total, 'duplicate key')}: {sample_keys(keys, total)}. "
            "Each would be counted twice. Keep one row for each key, or add the column that tells them apart."
        )


def _repeats(hashes: Hashes) -> tuple[Hashes, int]:
    hashes.sort()
    repeated = np.unique(hashes[1:][hashes[1:] == hashes[:-1]])
    return repeated[:_MOST_SUSPECTS], len(repeated)


def _hashes(search: _Search, part: Part) -> Hashes:
    return np.concatenate([np.zeros(0, np.uint64), *(hashes for _, hashes in search.batches(part))])


def _spill(search: _Search, part: Part) -> list[tuple[str, Ints]]:
    """Write sorted runs of hashes, and say where each bucket begins in them."""
    runs: list[tuple[str, Ints]] = []
    waiting: list[Hashes] = []

    def write_run() -> None:
        hashes, name = np.concatenate(waiting), f"{part.number}-{len(runs)}"
        waiting.clear()
        hashes.sort()
        with (search.spill / name).writing() as draft, draft.open("wb") as file:
            file.write(hashes.data)
        starts = np.arange(search.buckets, dtype=np.uint64) * np.uint64(2**64 // search.buckets)
        runs.append((name, np.append(np.searchsorted(hashes, starts), len(hashes))))

    for _, hashes in search.batches(part):
        waiting.append(hashes)
        if sum(map(len, waiting)) >= SORTED_AT_ONCE:
            write_run()
    if waiting:
        write_run()
    return runs


def _bucket_repeats(spill: Location, slices: list[tuple[str, int, int]]) -> tuple[Hashes, int]:
    hashes, filled = np.empty(sum(end - start for _, start, end in slices), np.uint64), 0
    for name, start, end in slices:
        with (spill / name).open() as file:
            hashes[filled : filled + end - start] = np.frombuffer(file.read_at(8 * (end - start), 8 * start), np.uint64)
        filled += end - start
    return _repeats(hashes)


def _keys_of(job: tuple[_Search, Hashes], part: Part) -> Counter[tuple[str, ...]]:
    search, suspects = job
    seen: Counter[tuple[str, ...]] = Counter()
    for keys, hashes in search.batches(part):
        rows = np.flatnonzero(suspects[np.searchsorted(suspects, hashes).clip(max=len(suspects) - 1)] == hashes)
        if len(rows):
            numbers, distinct = keys.take(rows).distinct()
            records = distinct.records(range(distinct.size))
            seen.update({tuple(key.values()): int(times) for key, times in zip(records, np.bincount(numbers))})
    return seen
