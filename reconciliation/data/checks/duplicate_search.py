"""Find keys that a table holds twice, in bounded memory. Equal hashes raise a suspicion, and the labels decide."""

import tempfile
import uuid
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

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

MOST_SUSPECTS = 1000
Spellings = Mapping[str, Mapping[str, str]]  # by column, the one spelling of labels that have several


@dataclass(frozen=True)
class HashRun:
    """Some rows' hashes, in order of their buckets."""

    hashes: Hashes | Location
    starts: Ints

    def read_into(self, target: Hashes, start: int) -> None:
        if not isinstance(self.hashes, Location):
            target[:] = self.hashes[start : start + len(target)]
        elif len(target):
            with self.hashes.open() as file:
                file.seek(8 * start)
                if file.readinto(target.view(np.uint8)) != target.nbytes:
                    raise OSError(f"{self.hashes} was cut short.")


@dataclass(frozen=True)
class Hasher:
    """Hashes a table's keys. They go through the caller's disk if there are too many to hold."""

    dimensions: list[str]
    rows: int
    hashes_at_once: int
    spill: Location
    spellings: Spellings = field(default_factory=dict)
    is_on_caller: bool = True  # whether the workers have its disk

    @staticmethod
    def of(source: PinnedTable, dimensions: list[str], scratch: Location, workers: Workers) -> "Hasher":
        """Never on S3, where reading each bucket from each part would take requests by the square of the rows."""
        folder = scratch if isinstance(scratch, Folder) else locate(tempfile.gettempdir())
        spill = folder / f"hashes-{uuid.uuid4().hex}"
        return Hasher(dimensions, source.rows, workers.limits.held_hashes, spill, {}, workers.is_local)

    def spilled(self, run: HashRun) -> HashRun:
        if not self.spills or isinstance(run.hashes, Location):
            return run
        with (file := self.spill / uuid.uuid4().hex).writing() as draft:
            draft.write_bytes(run.hashes.data)
        return replace(run, hashes=file)

    @property
    def spills(self) -> bool:
        return self.rows > self.hashes_at_once

    def has_room(self) -> bool:
        return not self.spills or self.spill.free_bytes() >= 8 * self.rows

    def labels(self, name: str, column: pa.Array) -> Coded:
        if name not in self.spellings:
            return labelled(column)
        coded = labelled(column).compact()
        return coded.relabelled([self.spellings[name].get(label, label) for label in coded.labels.to_pylist()])

    def hashes(self, batch: Batch) -> Hashes:
        columns: list[Coded | Ints] = []
        for name in self.dimensions:
            values = None if name in self.spellings else whole_numbers(batch[name])
            columns.append(self.labels(name, batch[name]) if values is None else values)
        return hash_rows(columns, length(batch))


class RunWriter:
    """Collects one part's hashes. Batches wait until it is decided whether they are wanted."""

    def __init__(self, hasher: Hasher) -> None:
        self._hasher = hasher
        self._is_wanted: bool | None = None
        self._undecided: list[Batch] = []
        self._waiting: list[Hashes] = []
        self._runs: list[HashRun] = []

    def decide(self, is_wanted: bool) -> None:
        """The first decision stands."""
        if self._is_wanted is None:
            self._is_wanted = is_wanted
            while self._undecided:
                self.add(self._undecided.pop(0))

    def add(self, batch: Batch) -> None:
        if self._is_wanted is None:
            self._undecided.append(batch)
        elif self._is_wanted:
            self._waiting.append(self._hasher.hashes(batch))
            if sum(map(len, self._waiting)) >= self._hasher.hashes_at_once // 4:
                self.finish()

    def finish(self) -> list[HashRun]:
        if self._waiting:
            hashes = batch_array(sum(map(len, self._waiting)), np.uint64)
            run, self._waiting = HashRun(hashes, deal(self._waiting, hashes)), []
            self._runs.append(self._hasher.spilled(run) if self._hasher.is_on_caller else run)
        return self._runs


def find_duplicates(
    source: PinnedTable, hasher: Hasher, hashed: Mapping[int, list[HashRun]], workers: Workers
) -> tuple[list[tuple[str, ...]], int]:
    """Some of the duplicate keys, and their number. `hashed` has the parts that the survey has hashed already."""
    label, parts = f"Looking for duplicates in {source.name}", source.parts()
    runs, others = [run for some in hashed.values() for run in some], [one for one in parts if one.number not in hashed]
    workers.run(Pass(label, _hash_part, hasher, others, lambda _, more: runs.extend(map(hasher.spilled, more))))
    step = max(BUCKETS * hasher.hashes_at_once // (4 * source.rows), 1)
    edges = [slice(first, first + step + 1) for first in range(0, BUCKETS, step)]
    found = Workers(workers.threads, workers.limits).map(label, _repeats_in, runs, edges)
    suspects = np.concatenate([hashes for hashes, _ in found])[:MOST_SUSPECTS]
    if not len(suspects):
        return [], 0
    seen = sum(workers.map(label, _keys_of, (hasher, SortedHashes(suspects)), parts), Counter[tuple[str, ...]]())
    twice = sorted(key for key, times in seen.items() if times > 1)
    return twice, len(twice) if len(suspects) < MOST_SUSPECTS else sum(count for _, count in found)


def _hash_part(hasher: Hasher, part: Part) -> list[HashRun]:
    writer = RunWriter(hasher)
    writer.decide(is_wanted=True)
    for batch in part.batches(hasher.dimensions):
        writer.add(batch)
    return writer.finish()


def _repeats_in(runs: list[HashRun], edges: slice) -> tuple[Hashes, int]:
    """The first of the repeated hashes in some buckets, in order, and their number."""
    starts = np.array([run.starts[edges] for run in runs])
    places = np.append(0, np.cumsum(starts[:, -1] - starts[:, 0]))
    hashes = batch_array(places[-1], np.uint64)
    for run, start, place, end in zip(runs, starts[:, 0].tolist(), places, places[1:]):
        run.read_into(hashes[place:end], start)
    repeated = np.unique(repeats(hashes, starts - starts[:, :1] + places[:-1, None]))
    return repeated[:MOST_SUSPECTS], len(repeated)


def _keys_of(job: tuple[Hasher, SortedHashes], part: Part) -> Counter[tuple[str, ...]]:
    hasher, suspects = job
    seen: Counter[tuple[str, ...]] = Counter()
    for batch in part.batches(hasher.dimensions):
        if len(rows := np.flatnonzero(suspects.find(hasher.hashes(batch)) >= 0)):
            columns = {name: hasher.labels(name, batch[name]).take(rows) for name in hasher.dimensions}
            numbers, distinct = Keys(columns, len(rows)).distinct()
            records = distinct.records(range(distinct.size))
            seen.update({tuple(key.values()): int(times) for key, times in zip(records, np.bincount(numbers))})
    return seen
