"""The form for a trial, from its fields to the weekly DAG's parameters."""

import datetime as dt
import re
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, get_args

from reconciliation.errors import Refusals, Refused
from reconciliation.model.model import Model
from reconciliation.pages.accuracy import last_tuning
from reconciliation.pages.conditions import Where, conditions, where_of
from reconciliation.pages.frame import Desk, Fields, first
from reconciliation.pipeline.overrides import check_overrides
from reconciliation.pipeline.runs import open_run
from reconciliation.plan import Plan
from reconciliation.plan.changes import IMPORTANCE, SWITCH, changed_plan, differences
from reconciliation.plan.model import Weighting
from reconciliation.release.reading import Opened
from reconciliation.sources import delivery
from reconciliation.text import shown

AIMS = {
    "total": "add up to",
    "percent": "change by percent",
    "at_most": "add up to at most",
    "at_least": "add up to at least",
}
_CHOICES = {"weighting": get_args(Weighting), "to_date": SWITCH, "whole_units": SWITCH}
_MOST_READ_BYTES = 2**27  # of a snapshot, whose labels are then checked while the planner waits
# A comma means different things to different people.
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?", re.ASCII | re.IGNORECASE)


@dataclass
class Draft:
    """An override as it was typed."""

    table: str
    where: Where = field(default_factory=dict)
    aim: str = "percent"
    number: str = ""

    def content(self) -> dict[str, Any]:
        if self.aim not in AIMS:
            raise Refused(f"Choose what the rows of {shown(self.table)} should do.")
        number = _number(self.number, f"The override of {shown(self.table)}")
        if self.aim == "percent" and number < -100:
            raise Refused(f"The override of {shown(self.table)} cannot take away more than 100 percent.")
        aim = {"scale": round(1 + number / 100, 12)} if self.aim == "percent" else {self.aim: number}
        return {"table": self.table, "where": self.where, **aim}


def _number(text: str, owner: str) -> float:
    if not _NUMBER.fullmatch(text.strip()):
        raise Refused(f"{owner} needs a number such as 1500 or 2.5, without separators. It has {shown(text)}.")
    return float(text)


class Trial:
    def __init__(self, desk: Desk, plan: Plan, fields: Fields) -> None:
        self._desk, self._plan, self._refusals = desk, plan, Refusals()
        names = ["snapshot", *_CHOICES, *(IMPORTANCE + table for table in plan.tables)]
        self._values, self._drafts = {name: first(fields, name).strip() for name in names}, list[Draft]()
        self._checked: list[str] | None = None
        self._notes: list[str] = []
        for at, table in enumerate(fields.get("table", [])):
            if first(fields, "remove") != str(at):
                self._drafts.append(Draft(table, {}, first(fields, f"{at}.aim"), first(fields, f"{at}.number")))
                with self._refusals.gathered():
                    self._drafts[-1].where = where_of(fields, f"{at}.")
        if first(fields, "add") in plan.tables:
            self._drafts.append(Draft(first(fields, "add")))
        if first(fields, "tuned") and (tuned := last_tuning(desk.store.out)):
            self._take_weights(tuned.plan)

    def _take_weights(self, tuned: Plan) -> None:
        own: dict[str, str] = {"weighting": tuned.weighting} if tuned.weighting != self._plan.weighting else {}
        for name in tuned.tables.keys() & self._plan.tables.keys():
            importance = tuned.tables[name].importance
            if isinstance(importance, float) and importance != self._plan.tables[name].importance:
                own[IMPORTANCE + name] = f"{importance:.12g}"
        self._values |= own
        self._notes.append("The tuned weights are filled in." if own else "The plan has the tuned weights already.")

    def parameters(self) -> dict[str, Any] | None:
        """Only what the planner has filled in. None after a mistake, which the page then shows."""
        given: dict[str, Any] = {name: text for name, text in self._values.items() if text}
        for name, text in given.items():
            with self._refusals.gathered():
                if name.startswith(IMPORTANCE):
                    given[name] = _number(text, f"The importance of {name.removeprefix(IMPORTANCE)}")
                elif text not in (_CHOICES.get(name) or map(str, delivery.snapshot_dates(self._plan))):
                    raise Refused(f"There is no {name} {shown(text)}. Choose one from the list.")
        for draft in self._drafts:
            with self._refusals.gathered():
                given.setdefault("overrides", []).append(draft.content())
        if not self._refusals.messages:
            with self._refusals.gathered():
                changed = changed_plan(self._plan, given)
                if self._drafts:
                    self._check_labels(
                        changed, dt.date.fromisoformat(given["snapshot"]) if "snapshot" in given else None
                    )
                self._checked = differences(self._plan, changed)
        return None if self._refusals.messages else given

    def _check_labels(self, plan: Plan, snapshot: dt.date | None) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            run = None
            with suppress(Refused):  # a table that is late is for the run to wait for
                snapshot = snapshot or delivery.newest_complete(plan, dt.datetime.now(dt.UTC).date())
                run = open_run(plan.model_copy(update={"actuals": None}), scratch, snapshot, is_recorded=False)
            if run and sum(entry.size for one in run.listings.values() for entry in one.entries) <= _MOST_READ_BYTES:
                check_overrides(run)
            else:
                self._notes.append(
                    "The overrides' labels cannot be checked here. The run checks them before it starts an instance."
                )

    def _model(self) -> Model | None:
        """Of the newest release that can suggest columns and labels."""
        with suppress(Refused, FileNotFoundError):
            if self._drafts and (
                release := self._desk.store.current() or next(iter(self._desk.store.releases()), None)
            ):
                return Opened(release.folder).model
        return None

    def page(self) -> str:
        model = self._model()
        return self._desk.page(
            "trial",
            plan=self._plan,
            values=self._values,
            snapshots=[str(date) for date in reversed(delivery.snapshot_dates(self._plan))],
            weightings=_CHOICES["weighting"],
            aims=AIMS,
            drafts=[(one, conditions(model, one.table, one.where)) for one in self._drafts],
            faults=self._refusals.messages,
            notes=self._notes,
            checked=self._checked,
        )
