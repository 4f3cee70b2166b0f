"""The first pass over a table. It checks the rows, finds the classes and sums them into coarse bins, all at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from reconciliation import limits
from reconciliation.compute.arrays import Floats, Ints, inverse, sums
from reconciliation.compute.arrays._bins import BinSums
from reconciliation.compute.arrays._factors import unbounded_sums
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.compute.arrays._survey import add_coarse
from reconciliation.compute.arrays.bins import Bins
from reconciliation.compute.arrays.keys import KeyIndex, Keys
from reconciliation.compute.workers import Pass, Workers
from reconciliation.data.checks.duplicate_search import Hasher, HashRun, RunWriter
from reconciliation.data.checks.screen import Faults, Screen
from reconciliation.data.checks.uniqueness import Proof, Proofs
from reconciliation.data.class_cache import ClassRecorder, classified
from reconciliation.data.layout import Layout
from reconciliation.data.room import Room
from reconciliation.data.rows import shared_bounds
from reconciliation.data.scanner import Scanner
from reconciliation.errors import Refused
from reconciliation.review.clues import ClueFinder, Clues
from reconciliation.sources.parts import Part, PinnedTable
from reconciliation.storage import Location
from reconciliation.text import listed

CACHED_FROM_ROWS = 2**20  # a smaller table's classes are found again as quickly as they are read


@dataclass(frozen=True)
class Binned:
    """What the solver starts from: a table's coarse bins, and each class's first and last part."""

    bins: Bins
    parts: Ints
    moments: Floats | None = None  # which take the bins' place in a table whose rows have factors

    def to_arrays(self) -> dict[str, Any]:
        return {**self.bins.to_arrays(), "parts": self.parts} | (
            {} if self.moments is None else {"moments": self.moments}
        )

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> "Binned":
        return Binned(Bins.from_arrays(arrays), arrays["parts"], arrays.get("moments"))


@dataclass(frozen=True)
class Survey:
    """Of a table's usable rows, with classes in the order of their labels."""

    layout: Layout
    keys: Keys
    binned: Binned
    clues: Clues
    is_unique: bool  # proven by the rows' order
    hasher: Hasher
    hashed: dict[int, list[HashRun]]  # by part

    @cached_property
    def counts(self) -> Floats:
        return sums(self.binned.bins.owner, self.binned.bins.count, self.keys.size)

    @cached_property
    def totals(self) -> Floats:
        return sums(self.binned.bins.owner, self.binned.bins.rows.base, self.keys.size)

    @cached_property
    def measured(self) -> dict[str, Floats]:
        """The totals in every measure."""
        further = () if self.binned.moments is None else tuple(self.binned.moments[:, 1:, -1].T.copy())
        return dict(zip(self.layout.measures, [self.totals, *further]))


@dataclass(frozen=True)
class _Job:
    scanner: Scanner
    hasher: Hasher
    may_hash: bool
    cache: Location | None


@dataclass(frozen=True)
class _PartSurvey:
    keys: Keys
    bins: Bins
    clues: Clues
    proof: Proof | None
    runs: list[HashRun]
    moments: Floats | None


class _MomentSums:
    def __init__(self, layout: Layout) -> None:
        self._sums = np.zeros((0, len(layout.measures), len(layout.measures) + 1))

    def add_rows(self, rows: RowColumns, local: Ints, classes: Ints, factors: Floats | None) -> None:
        if factors is not None:
            self.add(classes, unbounded_sums(rows, local, factors, len(classes)))

    def add(self, classes: Ints, more: Floats | None) -> None:
        if more is not None:
            if (size := int(classes.max()) + 1) > len(self._sums):
                self._sums = np.pad(self._sums, ((0, size), (0, 0), (0, 0)))
            self._sums[classes] += more

    def result(self, classes: int) -> Floats | None:
        return self._sums[:classes] if len(self._sums) else None


class _Findings:
    """What is gathered alike over a part's batches and over a table's parts."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.index = layout, KeyIndex.empty(layout.class_columns)
        self.bins = BinSums(*shared_bounds(layout), spans=False)
        self.clues, self.proofs = ClueFinder(layout), Proofs()
        self.moments = _MomentSums(layout)

    def refuse_if_too_many(self) -> None:
        if self.index.size > limits.CLASSES or len(self.bins) > limits.BINS:
            raise Refused(
                f"{self.layout.table} is tied on {listed(self.layout.class_columns, 20)}, which gives more than "
                f"{limits.CLASSES:,} classes or {limits.BINS:,} bins. Tie it on fewer columns with `agree` and `by`, "
                "or list a column that holds no labels under `ignore`."
            )


def _survey_part(job: _Job, part: Part) -> tuple[_PartSurvey | None, Faults]:
    layout = job.scanner.layout
    screen, found, runs = Screen(job.scanner), _Findings(layout), RunWriter(job.hasher)
    batches = filter(
        None, map(screen.usable, part.batches([*layout.dimensions, *layout.number_columns], screen.faults.excluded))
    )
    recorder = ClassRecorder(job.cache, part)
    for number, (batch, columns, rows) in enumerate(batches):
        local, keys = job.scanner.local_classes(columns, rows.size)
        classes = found.index.add(keys)
        found.refuse_if_too_many()
        add_coarse(found.bins, rows, local, classes)
        found.moments.add_rows(rows, local, classes, screen.factors(batch))
        recorder.add(local, classes)
        found.clues.add_batch(batch, local, classes, keys)
        found.proofs.add_batch(local, classes, {key: batch[key] for key in layout.within_class})
        runs.add(batch)
        # Disorder nearly always shows in the first two batches. Hashing from there on saves reading the part again.
        if number == 1:
            runs.decide(job.may_hash and found.proofs.merged() is None)
    found.refuse_if_too_many()
    if not found.index.size:
        return None, screen.faults
    keys, bins, proof = found.index.keys(), Bins.of(found.bins), found.proofs.merged()
    recorder.finish(keys)
    runs.decide(job.may_hash and proof is None)
    return _PartSurvey(
        keys, bins, found.clues.result(keys), proof, runs.finish(), found.moments.result(keys.size)
    ), screen.faults


class _Surveyor:
    """One table's survey: run its `work`, then take the `result` and the `faults`."""

    def __init__(
        self, source: PinnedTable, scanner: Scanner, hasher: Hasher, cache: Location | None, room: Room
    ) -> None:
        self._room, self._hasher = room, hasher
        is_worth_caching = source.rows > CACHED_FROM_ROWS
        self._job = _Job(scanner, self._hasher, self._hasher.has_room(), cache if is_worth_caching else None)
        self._source, self._found = source, _Findings(scanner.layout)
        self._hashed: dict[int, list[HashRun]] = {}
        self._parts = np.zeros((2, 0), np.int32)
        self._only: _PartSurvey | None = None  # a table of one part needs no merging
        self.faults = Faults()

    def work(self) -> Pass[_Job, Part, tuple[_PartSurvey | None, Faults]]:
        return Pass(f"Checking {self._source.name}", _survey_part, self._job, self._source.parts(), self._merge)

    def _merge(self, part: Part, result: tuple[_PartSurvey | None, Faults]) -> None:
        found, (more, faults) = self._found, result
        self.faults.add(faults)
        if more is None:
            return
        if more.runs:
            self._hashed[part.number] = list(map(self._hasher.spilled, more.runs))
        if part.rows == self._source.rows:
            self._room.take(found.layout, more.keys.size)
            self._only = more
            return
        known, classes = found.index.size, found.index.add(more.keys)
        found.refuse_if_too_many()
        self._room.take(found.layout, found.index.size)
        more.bins.renumbered(classes).add_to(found.bins)
        found.moments.add(classes, more.moments)
        found.clues.add(more.clues, classes)
        found.proofs.add(more.proof and more.proof.renumbered(classes))
        if found.index.size > self._parts.shape[1]:
            self._parts = np.pad(self._parts, ((0, 0), (0, found.index.size)))
        self._parts[0, known : found.index.size] = self._parts[1, classes] = part.number

    def result(self) -> Survey | None:
        """None if no row is usable."""
        found = self._found
        found.refuse_if_too_many()
        if (whole := self._only) is None:
            if not found.index.size:
                return None
            keys = found.index.keys()
            whole = _PartSurvey(
                keys,
                Bins.of(found.bins),
                found.clues.result(keys),
                found.proofs.merged(),
                [],
                found.moments.result(keys.size),
            )
        position, keys = whole.keys.sorted()
        parts = np.zeros((2, keys.size), np.int32) if self._only else self._parts[:, inverse(position)]
        moments = None if whole.moments is None else whole.moments[inverse(position)]
        binned, clues = Binned(whole.bins.renumbered(position), parts, moments), whole.clues.reordered(position)
        return Survey(found.layout, keys, binned, clues, whole.proof is not None, self._hasher, self._hashed)


def survey(
    tables: Sequence[tuple[PinnedTable, Scanner]], scratch: Location, workers: Workers, cache: Location | None = None
) -> list[tuple[Survey | None, Faults]]:
    """With a `cache`, the rows' classes are kept there for later passes."""
    room = Room()
    surveyors = [
        _Surveyor(source, scanner, Hasher.of(source, scanner.layout.dimensions, scratch, workers), cache, room)
        for source, scanner in tables
    ]
    workers.run(*(surveyor.work() for surveyor in surveyors))
    return [(surveyor.result(), surveyor.faults) for surveyor in surveyors]


def _bin_part(job: tuple[Scanner, Location | None], part: Part) -> tuple[Bins, list[tuple[Ints, Floats]]]:
    scanner, cache = job
    bins, moments = BinSums(*shared_bounds(scanner.layout), spans=False), []
    for batch, local, classes in classified(scanner, cache, part, scanner.layout.number_columns):
        add_coarse(bins, rows := scanner.row_columns(batch, local, classes), local, classes)
        if (factors := scanner.factors(batch)) is not None:
            moments.append((classes, unbounded_sums(rows, local, factors, len(classes))))
    return Bins.of(bins), moments


def bin_again(
    source: PinnedTable, scanner: Scanner, before: Binned, workers: Workers, cache: Location | None
) -> Binned:
    """Once it is known which classes are spread, which changes their rows' variance."""
    bins, moments = BinSums(*shared_bounds(scanner.layout), spans=False), _MomentSums(scanner.layout)

    def merge(_: Part, more: tuple[Bins, list[tuple[Ints, Floats]]]) -> None:
        more[0].add_to(bins)
        for classes, some in more[1]:
            moments.add(classes, some)

    job = scanner, cache if source.rows > CACHED_FROM_ROWS else None
    workers.run(Pass(f"Weighing {source.name}", _bin_part, job, source.parts(), merge))
    return Binned(Bins.of(bins), before.parts, moments.result(before.parts.shape[1]))
