"""Reads the past snapshots that a run has pinned, unless they are remembered, and has them teach its constraints."""

import datetime as dt
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from reconciliation.arrays import Floats
from reconciliation.compute.progress import progress_display, quietly
from reconciliation.compute.workers import Workers
from reconciliation.constraints.laying_out import POWER_AND_EPSILON
from reconciliation.constraints.model import Constraints
from reconciliation.errors import NoResult, Refused
from reconciliation.evaluation.actuals import Actuals
from reconciliation.evaluation.lessons import Lesson, SampledRows, lesson_of, sampled_rows
from reconciliation.evaluation.past import Past, Taught
from reconciliation.evaluation.teaching import teach, weighed_by_series
from reconciliation.evaluation.weighing import weigh_by_root
from reconciliation.passes.scanner import Scanner
from reconciliation.passes.survey import Binned, bin_again
from reconciliation.pipeline.memory import Arrays, Memory
from reconciliation.pipeline.runs import Run, newest
from reconciliation.pipeline.solving import find_answer
from reconciliation.plan import Plan
from reconciliation.plan.model import Output
from reconciliation.review.evidence import Review
from reconciliation.storage import Changed, Location
from reconciliation.storage.documents import digest
from reconciliation.tables.source import Source
from reconciliation.version import __version__

_MOST_CLASSES = 4_000_000  # of all the past snapshots that are used
_LEAST_SNAPSHOTS = 4

Derived = tuple[Constraints, dict[str, Binned], Mapping[str, Source]]


@dataclass(frozen=True)
class School:
    """Where a run gets what it learns from."""

    memory: Memory
    derive: Callable[[Run], Derived]  # a past snapshot
    actuals: Callable[[int], Actuals | None]  # from a day on
    workers: Workers


def learn(run: Run, derived: Derived, school: School, class_cache: Location | None) -> None:
    constraints, bins, sources = derived
    review = Review(run.plan, notes=constraints.description.notes, warnings=constraints.description.warnings)
    dates = newest(sorted(run.history), max(_MOST_CLASSES // len(constraints.totals), _LEAST_SNAPSHOTS))
    taught, past, needs_rows = [], None, bool(run.plan.output.quantiles or weighed_by_series(constraints))
    with progress_display.get()("Learning from past snapshots", len(dates)) as advance, quietly():
        for date in dates:
            if isinstance(found := _taught(run, date, school, needs_rows), Taught):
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
    if plan.actuals:
        changes["actuals"] = plan.actuals.model_copy(update={"to_date": False})
    if plan.weighting == "learned":
        is_number = {name for name, table in own.items() if isinstance(table.importance, float)}
        own |= {name: own[name].model_copy(update={"importance": 1.0}) for name in is_number}
        changes |= {"weighting": "proportional", "epsilon": POWER_AND_EPSILON["learned"][1]}
    ties = plan.agree and [tie for tie in plan.agree if own.keys() >= set(tie.tables)]
    return plan.model_copy(update=changes | {"tables": own, "agree": ties})


def _taught(run: Run, date: dt.date, school: School, needs_rows: bool) -> Taught | str:
    """Or why it cannot be used."""
    listings, memory, tables = run.history[date], school.memory, list(run.plan.tables)
    plan = _past_plan(run.plan, list(listings))
    shape = {name: value for name, value in plan.identity().items() if name not in ("name", "validation")}
    identity = digest([__version__, shape, tables, run.history_stamps[date]])

    def read(with_rows: bool) -> tuple[Arrays, Arrays]:
        earlier = Run(run.folder / "past" / str(date), plan, date, {}, listings)
        try:
            derived = school.derive(earlier)
            rows = _sampled(derived, run.plan.weighting != "learned", school.workers) if with_rows else {}
            return lesson_of(derived[0], tables).to_arrays(), rows
        except Changed:
            raise
        except (Refused, NoResult) as reason:
            return {"refused": json.dumps(str(reason).partition("\n")[0])}, {}
        finally:
            earlier.folder.delete()

    def classes() -> Arrays:
        arrays, sampled = read(needs_rows)
        if sampled:
            memory.recall(date, "rows", identity, lambda: sampled)
        return arrays

    def rows() -> SampledRows:
        return SampledRows(**memory.recall(date, "rows", identity, lambda: read(True)[1]))

    def replay(before: str, make: Callable[[], Floats]) -> Floats:
        return memory.recall(date, "replay", identity + before, lambda: {"totals": make()})["totals"]

    arrays = memory.recall(date, "classes", identity, classes)
    if "refused" in arrays:
        return json.loads(str(arrays["refused"]))
    return Taught(date, Lesson.from_arrays(arrays), rows, replay)


def _sampled(derived: Derived, is_solved: bool, workers: Workers) -> Arrays:
    (constraints, bins, sources), prices = derived, None
    if constraints.plan.weighting == "square_root":
        weigh_by_root(constraints, bins)
    if is_solved:
        answer = find_answer(constraints, sources, lambda: bins, workers)
        prices = constraints.row_prices(answer.claim.dual.shadow_price)
    return sampled_rows(constraints, sources, prices, workers).to_arrays()
