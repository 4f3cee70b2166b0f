"""Finds keys that a table holds twice, in bounded memory.

Each row's key is hashed, and the hashes are dealt into buckets, on disk if they are many. A few buckets at a time are
then searched for repeats. Equal hashes only raise a suspicion: the rows that have them are read again, and their
labels decide.
"""

import tempfile
import uuid
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Hashes, Ints
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.hashing import SortedHashes, hash_rows
from reconciliation.compute.arrays.keys import Coded, Keys, whole_numbers
from reconciliation.compute.workers import Pass, Workers
from reconciliation.data.checks._duplicates import BUCKETS, deal, repeats
from reconciliation.sources.parts import Batch, Part, PinnedTable, labelled, length
from reconciliation.storage import Location, locate
from reconciliation.storage.folder import Folder

_MOST_SUSPECTS = 1000  # repeated hashes whose rows are read again
_HASH_BYTES = 8

Spellings = Mapping[str, Mapping[str, str]]  # by column, the one spelling of labels that have several
RowKey = tuple[str, ...]  # a label for each dimension


@dataclass(frozen=True, eq=False)
class HashRun:
    """Some rows' hashes in order of their buckets, in memory or in a file."""

    hashes: Hashes | Location
    starts: Ints  # where each bucket begins, and where the last one ends

    def read_into(self, buffer: Hashes, start: int) -> None:
        """Fill a buffer with the hashes from `start` on."""
        if not isinstance(self.hashes, Location):
            buffer[:] = self.hashes[start : start + len(buffer)]
        elif len(buffer):
            with self.hashes.open() as file:
                file.seek(_HASH_BYTES * start)
                if file.readinto(buffer.view(np.uint8)) != buffer.nbytes:
                    raise OSError(f"{self.hashes} was cut short.")


@dataclass(frozen=True)
class Hasher:
    """Hashes a table's keys. The hashes go through the caller's disk if they are too many for its memory."""

    dimensions: list[str]
    rows: int
    hashes_at_once: int
    spill: Location
    spellings: Spellings = field(default_factory=dict)
    workers_can_spill: bool = True  # whether they have the caller's disk

    @staticmethod
    def of(table: PinnedTable, dimensions: list[str], scratch: Location, workers: Workers) -> "Hasher":
        # On S3, reading each bucket from each part would take requests by the square of the rows.
        folder = scratch if isinstance(scratch, Folder) else locate(tempfile.gettempdir())
        spill = folder / f"hashes-{uuid.uuid4().hex}"
        return Hasher(dimensions, table.rows, workers.limits.held_hashes, spill, workers_can_spill=workers.is_local)

    @property
    def spills(self) -> bool:
        return self.rows > self.hashes_at_once

    @property
    def bytes_needed(self) -> int:
        return _HASH_BYTES * self.rows

    def has_room(self) -> bool:
        return not self.spills or self.spill.free_bytes() >= self.bytes_needed

    def spilled(self, run: HashRun) -> HashRun:
        """Move a run to a file, if the table spills and the run is still in memory."""
        if not self.spills or isinstance(run.hashes, Location):
            return run
        file = self.spill / uuid.uuid4().hex
        with file.writing() as draft:
            draft.write_bytes(run.hashes.data)
        return replace(run, hashes=file)

    def labels(self, key: str, column: pa.Array) -> Coded:
        """Give a column's labels, each in its one spelling."""
        if key not in self.spellings:
            return labelled(column)
        coded = labelled(column).compact()
        return coded.relabelled([self.spellings[key].get(label, label) for label in coded.labels.to_pylist()])

    def hashes(self, batch: Batch) -> Hashes:
        """Give a hash of each row's key."""
        columns: list[Coded | Ints] = []
        for key in self.dimensions:
            numbers = None if key in self.spellings else whole_numbers(batch[key])
            columns.append(self.labels(key, batch[key]) if numbers is None else numbers)
        return hash_rows(columns, length(batch))


class RunWriter:
    """Collects one part's hashes. Batches wait until it is decided whether their hashes are wanted."""

    def __init__(self, hasher: Hasher) -> None:
        self._hasher = hasher
        self._is_wanted: bool | None = None
        self._undecided: list[Batch] = []
        self._next_run: list[Hashes] = []
        self._runs: list[HashRun] = []

    def decide(self, is_wanted: bool) -> None:
        """Settle whether the part is hashed. The first decision stands."""
        if self._is_wanted is None:
            self._is_wanted = is_wanted
            while self._undecided:
                self.add(self._undecided.pop(0))

    def add(self, batch: Batch) -> None:
        if self._is_wanted is None:
            self._undecided.append(batch)
        elif self._is_wanted:
            self._next_run.append(self._hasher.hashes(batch))
            if sum(map(len, self._next_run)) >= self._hasher.hashes_at_once // 4:
                self._end_run()

    def finish(self) -> list[HashRun]:
        if self._next_run:
            self._end_run()
        return self._runs

    def _end_run(self) -> None:
        hashes = batch_array(sum(map(len, self._next_run)), np.uint64)
        run = HashRun(hashes, starts=deal(self._next_run, hashes))
        self._next_run = []
        self._runs.append(self._hasher.spilled(run) if self._hasher.workers_can_spill else run)


class Duplicates(NamedTuple):
    samples: list[RowKey]  # in order; all of them, unless they are very many
    total: int


class _Repeats(NamedTuple):
    """The hashes that come more than once."""

    samples: Hashes  # in order, and `_MOST_SUSPECTS` at the most
    total: int


def find_duplicates(
    table: PinnedTable, hasher: Hasher, hashed: Mapping[int, list[HashRun]], workers: Workers
) -> Duplicates:
    """Find the keys that come more than once. `hashed` has the parts that the survey has hashed already."""
    title = f"Looking for duplicates in {table.name}"
    parts = table.parts()
    runs = _hash_table(title, parts, hasher, hashed, workers)
    suspects = _find_repeats(title, runs, hasher, workers)
    if not suspects.total:
        return Duplicates([], 0)
    times_seen: Counter[RowKey] = Counter()
    for in_part in workers.map(title, _count_suspect_keys, (hasher, SortedHashes(suspects.samples)), parts):
        times_seen.update(in_part)
    keys = sorted(key for key, times in times_seen.items() if times > 1)
    were_all_read = suspects.total < _MOST_SUSPECTS
    return Duplicates(keys, len(keys) if were_all_read else suspects.total)


def _hash_table(
    title: str, parts: list[Part], hasher: Hasher, hashed: Mapping[int, list[HashRun]], workers: Workers
) -> list[HashRun]:
    """Give the runs of all parts, hashing those that the survey did not."""
    runs: list[HashRun] = []
    for part_runs in hashed.values():
        runs += part_runs

    def keep(part: Part, part_runs: list[HashRun]) -> None:
        runs.extend(map(hasher.spilled, part_runs))

    unhashed = [part for part in parts if part.number not in hashed]
    workers.run(Pass(title, _hash_part, hasher, unhashed, keep))
    return runs


def _hash_part(hasher: Hasher, part: Part) -> list[HashRun]:
    writer = RunWriter(hasher)
    writer.decide(is_wanted=True)
    for batch in part.batches(hasher.dimensions):
        writer.add(batch)
    return writer.finish()


def _find_repeats(title: str, runs: list[HashRun], hasher: Hasher, workers: Workers) -> _Repeats:
    """Search on the caller, which has the runs. Each thread takes a quarter of the hashes that may be in memory."""
    buckets_at_once = max(BUCKETS * hasher.hashes_at_once // (4 * hasher.rows), 1)
    bucket_ranges = [range(first, first + buckets_at_once) for first in range(0, BUCKETS, buckets_at_once)]
    by_range = Workers(workers.threads, workers.limits).map(title, _repeats_in_buckets, runs, bucket_ranges)
    samples = np.concatenate([repeated.samples for repeated in by_range])[:_MOST_SUSPECTS]
    return _Repeats(samples, sum(repeated.total for repeated in by_range))


def _repeats_in_buckets(runs: list[HashRun], buckets: range) -> _Repeats:
    """Read these buckets of each run into one buffer, run after run, and search that."""
    starts_in_run = np.array([run.starts[buckets.start : buckets.stop + 1] for run in runs])
    sizes = starts_in_run[:, -1] - starts_in_run[:, 0]
    offsets = np.cumsum(sizes) - sizes
    buffer = batch_array(sizes.sum(), np.uint64)
    for run, start, offset, size in zip(runs, starts_in_run[:, 0].tolist(), offsets, sizes):
        run.read_into(buffer[offset : offset + size], start)
    starts_in_buffer = starts_in_run - starts_in_run[:, :1] + offsets[:, None]
    repeated = np.unique(repeats(buffer, starts_in_buffer))
    return _Repeats(repeated[:_MOST_SUSPECTS], len(repeated))


def _count_suspect_keys(job: tuple[Hasher, SortedHashes], part: Part) -> Counter[RowKey]:
    hasher, suspects = job
    times_seen: Counter[RowKey] = Counter()
    for batch in part.batches(hasher.dimensions):
        rows = np.flatnonzero(suspects.find(hasher.hashes(batch)) >= 0)
        if not len(rows):
            continue
        columns = {key: hasher.labels(key, batch[key]).take(rows) for key in hasher.dimensions}
        numbers, distinct = Keys(columns, len(rows)).distinct()
        for record, times in zip(distinct.records(range(distinct.size)), np.bincount(numbers)):
            times_seen[tuple(record.values())] += int(times)
    return times_seen
