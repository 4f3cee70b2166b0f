"""The first pass over a table. It screens the rows, finds their classes and sums them into coarse bins, all at once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from reconciliation.compute.arrays import Floats, Ints, inverse
from reconciliation.compute.arrays.keys import KeyIndex, Keys
from reconciliation.compute.workers import Pass
from reconciliation.data.checks.duplicate_search import Hasher, HashRun, RunWriter
from reconciliation.data.checks.screen import BoundsTest, Faults, Screen
from reconciliation.data.checks.uniqueness import Proof, Proofs
from reconciliation.data.class_cache import ClassRecorder
from reconciliation.data.gathering import Gathered, Gatherer, GathererKind, SurveyedBatch
from reconciliation.data.inputs import Workspace
from reconciliation.data.layout import Layout
from reconciliation.data.margin_survey import MarginSums, MarginSurveyor, SurveyedMargin
from reconciliation.data.room import Room
from reconciliation.data.rows import Unweighted, Weigher
from reconciliation.data.scanner import Scanner
from reconciliation.data.summary import Summary, summariser_for
from reconciliation.errors import Refused
from reconciliation.limits import Limits
from reconciliation.sources.parts import Part, PinnedTable
from reconciliation.storage import Location
from reconciliation.text import listed


@dataclass(frozen=True)
class Questions:
    """What a survey is to find out, beside the classes and their totals."""

    weigher: Weigher
    gatherers: Sequence[GathererKind] = ()
    bounds_tests: Sequence[BoundsTest] = ()
    untied: Sequence[str] = ()  # tables whose classes will take less memory


@dataclass(frozen=True, eq=False)
class Survey:
    """What a table's usable rows hold. Its classes are in the order of their labels."""

    layout: Layout
    keys: Keys
    summary: Summary
    part_ranges: Ints  # the first and the last part that has rows of each class
    gathered: Mapping[GathererKind, Any]
    is_unique: bool  # whether the rows' order proves that no key comes twice
    hasher: Hasher
    hashed: Mapping[int, list[HashRun]]  # the keys of the parts that are in no such order
    further: Sequence[SurveyedMargin] = ()

    @property
    def counts(self) -> Floats:
        """The number of rows in each class."""
        return self.summary.counts

    @property
    def totals(self) -> Floats:
        """The base values of each class."""
        return self.summary.totals[0]

    @property
    def totals_by_measure(self) -> dict[str, Floats]:
        """The base values of each class, in every measure of every margin."""
        totals: dict[str, Floats] = {}
        for layout, _, summary in self.margins:
            totals |= zip(layout.measures.names, summary.totals)
        return totals

    @property
    def margins(self) -> list[SurveyedMargin]:
        return [SurveyedMargin(self.layout, self.keys, self.summary), *self.further]

    def gathered_by(self, kind: Callable[[Layout, Limits], Gatherer[Gathered]]) -> Gathered:
        return self.gathered[kind]


def survey(
    tables: Sequence[tuple[PinnedTable, Scanner]], questions: Questions, workspace: Workspace
) -> list[tuple[Survey | None, Faults]]:
    """Survey some tables together. A table without a usable row has no survey, and only faults."""
    room = Room(workspace.limits, not isinstance(questions.weigher, Unweighted), questions.untied)
    surveyors = [_TableSurveyor(table, scanner, questions, workspace, room) for table, scanner in tables]
    with room.filling():
        workspace.workers.run(*(surveyor.work() for surveyor in surveyors))
    return [(surveyor.result, surveyor.faults) for surveyor in surveyors]


@dataclass(frozen=True, eq=False)
class _Job:
    scanner: Scanner
    questions: Questions
    hasher: Hasher
    may_hash: bool
    cache: Location | None
    limits: Limits


@dataclass(frozen=True, eq=False)
class _Contents:
    """What some rows hold, with classes in the order in which they were met."""

    keys: Keys
    summary: Summary
    gathered: dict[GathererKind, Any]
    uniqueness: Proof | None
    further: list[MarginSums]


@dataclass(frozen=True, eq=False)
class _PartSurvey:
    contents: _Contents | None  # None if no row is usable
    hashed: list[HashRun]
    faults: Faults


class _Accumulator:
    """Adds up a part's batches, or a table's parts."""

    def __init__(self, job: _Job) -> None:
        self._layout, self._limits = job.scanner.layout, job.limits
        self.index = KeyIndex.empty(self._layout.class_columns)
        self.further = [MarginSurveyor(layout) for layout in self._layout.further]
        self.summariser = summariser_for(self._layout, job.questions.weigher.row_inputs(self._layout))
        self.gatherers = {kind: kind(self._layout, job.limits) for kind in job.questions.gatherers}
        self.uniqueness = Proofs()

    def number_classes(self, keys: Keys) -> Ints:
        """Give each of these classes its number, which is new if it has not been met before."""
        classes = self.index.add(keys)
        self._refuse_if_too_many()
        return classes

    def result(self) -> _Contents | None:
        self._refuse_if_too_many()
        if not self.index.size:
            return None
        keys = self.index.keys()
        gathered = {kind: gatherer.result(keys) for kind, gatherer in self.gatherers.items()}
        further = [margin.result() for margin in self.further]
        return _Contents(keys, self.summariser.result(keys.size), gathered, self.uniqueness.merged(), further)

    def _refuse_if_too_many(self) -> None:
        limits = self._limits
        sizes = [(self._layout, self.index.size), *((margin.layout, margin.size) for margin in self.further)]
        layout, classes = max(sizes, key=lambda size: size[1])
        if classes > limits.classes or self.summariser.bin_count > limits.bins:
            raise Refused(
                f"{layout.table} is tied on {listed(layout.class_columns, 20)}, which gives more than "
                f"{limits.classes:,} classes or {limits.bins:,} bins. Tie it on fewer columns with `agree` and `by`, "
                "or list a column that holds no labels under `ignore`."
            )


def _survey_part(job: _Job, part: Part) -> _PartSurvey:
    screen = Screen(job.scanner, job.questions.weigher, job.questions.bounds_tests)
    accumulator, recorder, hashes = _Accumulator(job), ClassRecorder(job.cache, part), RunWriter(job.hasher)
    for number, usable in enumerate(screen.usable_rows(part)):
        local, keys = job.scanner.local_classes(usable.class_columns, usable.rows.size)
        batch = SurveyedBatch(usable.columns, local, accumulator.number_classes(keys), keys, usable.rows)
        accumulator.summariser.add_batch(batch, usable.rows, usable.factors)
        for margin in accumulator.further:
            margin.add_batch(usable)
        recorder.add(batch)
        for gatherer in accumulator.gatherers.values():
            gatherer.add_batch(batch)
        within_class = {key: batch.columns[key] for key in job.scanner.layout.within_class}
        accumulator.uniqueness.add_batch(batch.local, batch.classes, within_class)
        hashes.add(batch.columns)
        # Disorder nearly always shows in the first two batches. Hashing from there on saves reading the part again.
        if number == 1:
            hashes.decide(job.may_hash and accumulator.uniqueness.merged() is None)
    contents = accumulator.result()
    if contents is None:
        return _PartSurvey(None, [], screen.faults)
    recorder.finish(contents.keys)
    hashes.decide(job.may_hash and contents.uniqueness is None)
    return _PartSurvey(contents, hashes.finish(), screen.faults)


class _TableSurveyor:
    """Surveys one table: run its `work`, and then take its `result` and its `faults`."""

    def __init__(
        self, table: PinnedTable, scanner: Scanner, questions: Questions, workspace: Workspace, room: Room
    ) -> None:
        hasher = Hasher.of(table, list(scanner.layout.dimensions), workspace.spill, workspace.workers)
        cache = workspace.class_cache if table.rows > workspace.limits.uncached_rows else None
        self._job = _Job(scanner, questions, hasher, hasher.has_room(), cache, workspace.limits)
        self._table, self._layout, self._room = table, scanner.layout, room
        self._accumulator = _Accumulator(self._job)
        self._hashed: dict[int, list[HashRun]] = {}
        self._parts = table.parts()
        self._part_ranges = np.zeros((2, 0), np.min_scalar_type(len(self._parts)))
        self._only_part: _Contents | None = None  # a table of one part needs no merging
        self.result: Survey | None = None
        self.faults = Faults()

    def work(self) -> Pass[_Job, Part, _PartSurvey]:
        return Pass(f"Checking {self._table.name}", _survey_part, self._job, self._parts, self._merge)

    def _merge(self, part: Part, surveyed: _PartSurvey) -> None:
        self.faults.add(surveyed.faults)
        if surveyed.hashed:
            self._hashed[part.number] = [self._job.hasher.spilled(run) for run in surveyed.hashed]
        if surveyed.contents and part.rows == self._table.rows:
            self._take_only_part(surveyed.contents)
        elif surveyed.contents:
            self._add_part(part.number, surveyed.contents)
        if part is self._parts[-1]:  # at once, since the next table needs the accumulator's memory
            self._finish()

    def _take_only_part(self, contents: _Contents) -> None:
        self._room.take(self._layout, contents.keys.size)
        for layout, margin in zip(self._layout.further, contents.further):
            self._room.take(layout, margin.keys.size)
        self._only_part = contents
        self._part_ranges = np.zeros((2, contents.keys.size), self._part_ranges.dtype)

    def _add_part(self, number: int, contents: _Contents) -> None:
        accumulator = self._accumulator
        known_before = accumulator.index.size
        classes = accumulator.number_classes(contents.keys)
        known = accumulator.index.size
        self._room.take(self._layout, known)
        accumulator.summariser.add_part(contents.summary, classes)
        for margin, of_part in zip(accumulator.further, contents.further):
            margin.add_part(of_part)
            self._room.take(margin.layout, margin.size)
        for kind, gatherer in accumulator.gatherers.items():
            gatherer.add_part(contents.gathered[kind], classes)
        accumulator.uniqueness.add(contents.uniqueness and contents.uniqueness.renumbered(classes))
        if known > self._part_ranges.shape[1]:
            self._part_ranges = np.pad(self._part_ranges, ((0, 0), (0, known)))
        self._part_ranges[0, known_before:known] = number
        self._part_ranges[1, classes] = number

    def _finish(self) -> None:
        contents, gatherers = self._only_part or self._accumulator.result(), self._accumulator.gatherers
        self._only_part, self._accumulator = None, _Accumulator(self._job)
        if contents is None:
            return
        position, keys = contents.keys.sorted()
        self.result = Survey(
            layout=self._layout,
            keys=keys,
            summary=contents.summary.reordered(position),
            part_ranges=self._part_ranges[:, inverse(position)],
            gathered={kind: gatherers[kind].reordered(found, position) for kind, found in contents.gathered.items()},
            is_unique=contents.uniqueness is not None,
            hasher=self._job.hasher,
            hashed=self._hashed,
            further=[margin.sorted(layout) for layout, margin in zip(self._layout.further, contents.further)],
        )
