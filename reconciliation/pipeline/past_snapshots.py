"""Reads the past snapshots that a run has pinned, unless they are remembered, and has them teach its constraints."""

import datetime as dt
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from reconciliation.compute.arrays import Floats
from reconciliation.compute.progress import progress_display, quietly
from reconciliation.compute.workers import Workers
from reconciliation.data.actuals.sales import Actuals
from reconciliation.data.laying_out import POWER_AND_EPSILON
from reconciliation.data.lookups.versions import editions
from reconciliation.data.scanner import Scanner
from reconciliation.data.survey import Binned, bin_again
from reconciliation.errors import NoResult, Refused
from reconciliation.learning.learn import teach, with_several_series
from reconciliation.learning.past import Past, Taught
from reconciliation.learning.snapshots import Lesson, SampledRows, lesson_of, sampled_rows
from reconciliation.learning.weights import weigh_by_root
from reconciliation.model.model import Constraints
from reconciliation.pipeline.runs import Run, lookups_among, newest, stamp_of
from reconciliation.plan import Plan
from reconciliation.plan.model import Output
from reconciliation.review.evidence import Review
from reconciliation.solvers.passes.solving import find_answer
from reconciliation.sources.parts import PinnedTable
from reconciliation.storage import Changed, Location
from reconciliation.storage.documents import digest
from reconciliation.storage.memory import Arrays, Memory
from reconciliation.version import __version__

_MOST_CLASSES = 4_000_000  # of all the past snapshots that are used
_LEAST_SNAPSHOTS = 4

Derived = tuple[Constraints, dict[str, Binned], Mapping[str, PinnedTable]]


@dataclass(frozen=True)
class School:
    """Where a run gets what it learns from."""

    memory: Memory
    derive: Callable[[Run], Derived]  # a past snapshot
    actuals: Callable[[int], Actuals | None]  # from a day on
    workers: Workers


def learn(run: Run, derived: Derived, school: School, class_cache: Location | None) -> None:
    """Gives the constraints all weights that do not follow from a row alone, and their quantiles."""
    constraints, bins, sources = derived
    if run.plan.weighting == "square_root":
        weigh_by_root(constraints, bins)
    if not run.plan.uses_history:
        return
    review = Review(run.plan, notes=constraints.description.notes, warnings=constraints.description.warnings)
    dates = newest(sorted(run.history), max(_MOST_CLASSES // len(constraints.totals), _LEAST_SNAPSHOTS))
    taught, past, teacher = [], None, _Teacher(run, derived, school)
    with progress_display.get()("Learning from past snapshots", len(dates)) as advance, quietly():
        for date in dates:
            if isinstance(found := teacher.taught(date), Taught):
                taught.append(found)
            else:
                review.notes.append(f"Nothing is learned from the snapshot of {date}. {found}")
            advance()
    firsts = [int(days.min()) for one in taught if len(days := one.lesson.outline.first[one.lesson.outline.first > 0])]
    if run.snapshot and firsts and (actuals := school.actuals(min(firsts))):
        past = Past(constraints, run.snapshot, sources, taught, actuals, school.workers)

    def rebinned(table: str) -> Binned:
        return bin_again(sources[table], Scanner.of(constraints, table), bins[table], school.workers, class_cache)

    teach(constraints, run.snapshot, past, bins, rebinned, review)


def _past_plan(plan: Plan, tables: list[str]) -> Plan:
    """The teams' forecasts and their ties alone. Overrides and the sales so far are not the teams' errors."""
    own = {name: table for name, table in plan.tables.items() if name in tables}
    changes: dict[str, Any] = {"overrides": [], "actuals": None, "output": Output(), "method": "newton"}
    if plan.weighting == "learned":
        is_number = {name for name, table in own.items() if isinstance(table.importance, float)}
        own |= {name: own[name].model_copy(update={"importance": 1.0}) for name in is_number}
        changes |= {"weighting": "proportional", "epsilon": POWER_AND_EPSILON["learned"][1]}
    ties = plan.agree and [tie for tie in plan.agree if own.keys() >= set(tie.tables)]
    return plan.model_copy(update=changes | {"tables": own, "agree": ties})


class _Teacher:
    """Recalls or reads a run's past snapshots."""

    def __init__(self, run: Run, today: Derived, school: School) -> None:
        self._run, self._school, self._today = run, school, today[0]
        self._needs_rows = bool(run.plan.output.quantiles or with_several_series(self._today))
        self._undated = {n for n in range(len(run.plan.lookups)) if not run.is_dated(f"lookups/{n}")}
        catalogs = {number: one for number, one in self._today.catalogs.items() if number in self._undated}
        names = editions(lookups_among(today[2]), catalogs, self._today.calendar_rows, school.memory)
        self._editions = {f"lookups/{number}": names[number] for number in self._undated}
        self._plans: dict[tuple[str, ...], tuple[Plan, str]] = {}

    def taught(self, date: dt.date) -> Taught | str:
        """Or why it cannot be used."""
        memory, listings = self._school.memory, self._run.history[date]
        plan, shape = self._plan(tuple(listings))
        own = {name: listing for name, listing in listings.items() if name not in self._editions}
        lasting, exact = digest([shape, stamp_of(own), self._editions]), digest([shape, stamp_of(listings)])
        earlier = Run(self._run.folder / "past" / str(date), plan, date, {}, listings)
        if (arrays := memory.find(f"{date}/classes", lasting, exact)) is None:
            arrays, sampled = self._read(earlier, self._needs_rows)
            memory.keep(f"{date}/classes", identity := lasting if arrays.get("is_lasting") else exact, arrays)
            if sampled:
                memory.keep(f"{date}/rows", identity, sampled)
        if "refused" in arrays:
            return json.loads(str(arrays["refused"]))
        identity = lasting if arrays["is_lasting"] else exact

        def rows() -> SampledRows:
            return SampledRows(**memory.recall(f"{date}/rows", identity, lambda: self._read(earlier, True)[1]))

        def replay(before: str, make: Callable[[], Floats]) -> Floats:
            return memory.recall(f"{date}/replay", identity + before, lambda: {"totals": make()})["totals"]

        return Taught(date, Lesson.from_arrays(arrays), rows, replay)

    def _plan(self, inputs: tuple[str, ...]) -> tuple[Plan, str]:
        """And a digest of all in it that a lesson depends on."""
        if inputs not in self._plans:
            plan = _past_plan(self._run.plan, list(inputs))
            shape = {name: value for name, value in plan.identity().items() if name not in ("name", "validation")}
            self._plans[inputs] = plan, digest([__version__, shape, list(self._run.plan.tables)])
        return self._plans[inputs]

    def _read(self, earlier: Run, with_rows: bool) -> tuple[Arrays, Arrays]:
        """Its lesson, and its sampled rows."""
        try:
            derived = self._school.derive(earlier)
            rows = self._sampled(earlier, derived) if with_rows else {}
            lesson = lesson_of(derived[0], list(self._run.plan.tables)).to_arrays()
            return lesson | {"is_lasting": self._is_covered_by_editions(derived[0])}, rows
        except Changed:
            raise
        except (Refused, NoResult) as reason:
            return {"refused": json.dumps(str(reason).partition("\n")[0])}, {}
        finally:
            earlier.folder.delete()

    def _is_covered_by_editions(self, earlier: Constraints) -> bool:
        """Editions follow only the columns that today's tables look up."""
        then, now = (
            {(n, key) for n, catalog in one.catalogs.items() if n in self._undated for key in catalog.supplied.columns}
            for one in (earlier, self._today)
        )
        return then <= now and earlier.calendar_rows.keys() <= self._today.calendar_rows.keys()

    def _sampled(self, earlier: Run, derived: Derived) -> Arrays:
        (constraints, bins, sources), prices, workers = derived, None, self._school.workers
        if self._run.plan.weighting != "learned":
            learn(earlier, derived, self._school, None)
            answer = find_answer(constraints, sources, lambda: bins, workers)
            prices = constraints.row_prices(answer.claim.dual.shadow_price)
        return sampled_rows(constraints, sources, prices, workers).to_arrays()
