"""The form for a trial, from its fields to the weekly DAG's parameters."""

import datetime as dt
import re
import tempfile
from dataclasses import dataclass, field
from typing import Any, get_args

from reconciliation.errors import Refusals, Refused
from reconciliation.model.model import Model
from reconciliation.pages.accuracy import last_tuning
from reconciliation.pages.conditions import Where, conditions, where_of
from reconciliation.pages.frame import Fields, Site, first
from reconciliation.pipeline.overrides import check_overrides
from reconciliation.pipeline.runs import Run, open_run
from reconciliation.plan import Plan
from reconciliation.plan.changes import IMPORTANCE, SWITCH, changed_plan, differences
from reconciliation.plan.model import Weighting
from reconciliation.release.reading import Opened
from reconciliation.sources import delivery
from reconciliation.text import shown

OVERRIDE_KINDS = {
    "total": "add up to",
    "percent": "change by percent",
    "at_most": "add up to at most",
    "at_least": "add up to at least",
}
_CHOICES = {"weighting": get_args(Weighting), "to_date": SWITCH, "whole_units": SWITCH}
_MOST_READ_BYTES = 2**27  # of a snapshot, whose labels are then checked while the planner waits
# A comma means different things to different people.
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class Draft:
    """An override as it was typed."""

    table: str
    where: Where = field(default_factory=dict)
    kind: str = "percent"
    number: str = ""

    def as_override(self) -> dict[str, Any]:
        if self.kind not in OVERRIDE_KINDS:
            raise Refused(f"Choose what the rows of {shown(self.table)} should do.")
        number = _number(self.number, f"The override of {shown(self.table)}")
        if self.kind != "percent":
            return {"table": self.table, "where": self.where, self.kind: number}
        if number < -100:
            raise Refused(f"The override of {shown(self.table)} cannot take away more than 100 percent.")
        return {"table": self.table, "where": self.where, "scale": round(1 + number / 100, 12)}


def _number(text: str, owner: str) -> float:
    if not _NUMBER.fullmatch(text.strip()):
        raise Refused(f"{owner} needs a number such as 1500 or 2.5, without separators. It has {shown(text)}.")
    return float(text)


class Trial:
    """The form as it was sent. Ask for its `parameters` to check it; its `page` then shows what that found."""

    def __init__(self, site: Site, plan: Plan, fields: Fields) -> None:
        self._site, self._plan = site, plan
        self._refusals = Refusals()
        self._notes: list[str] = []
        self._differences: list[str] | None = None  # from the plan, once they have been checked
        names = ["snapshot", *_CHOICES, *(IMPORTANCE + table for table in plan.tables)]
        self._values = {name: first(fields, name).strip() for name in names}
        self._drafts = self._read_drafts(fields)
        tuned = last_tuning(site.store.out) if first(fields, "tuned") else None
        if tuned:
            self._fill_in_weights(tuned.plan)

    def parameters(self) -> dict[str, Any] | None:
        """Give what the planner has filled in, or None after a mistake."""
        parameters: dict[str, Any] = {}
        for name, text in self._values.items():
            if text:
                with self._refusals.gathered():
                    parameters[name] = self._parsed(name, text)
        for draft in self._drafts:
            with self._refusals.gathered():
                parameters.setdefault("overrides", []).append(draft.as_override())
        if not self._refusals.messages:
            with self._refusals.gathered():
                changed = changed_plan(self._plan, parameters)
                if self._drafts:
                    self._check_labels(changed, parameters.get("snapshot"))
                self._differences = differences(self._plan, changed)
        return None if self._refusals.messages else parameters

    def page(self) -> str:
        model = self._newest_model() if self._drafts else None
        return self._site.page(
            "trial",
            plan=self._plan,
            values=self._values,
            snapshots=[str(date) for date in reversed(delivery.snapshot_dates(self._plan))],
            weightings=_CHOICES["weighting"],
            kinds=OVERRIDE_KINDS,
            drafts=[(draft, conditions(model, draft.table, draft.where)) for draft in self._drafts],
            faults=self._refusals.messages,
            notes=self._notes,
            checked=self._differences,
        )

    def _read_drafts(self, fields: Fields) -> list[Draft]:
        drafts = []
        for number, table in enumerate(fields.get("table", [])):
            if first(fields, "remove") == str(number):
                continue
            where: Where = {}
            with self._refusals.gathered():
                where = where_of(fields, f"{number}.")
            drafts.append(Draft(table, where, first(fields, f"{number}.aim"), first(fields, f"{number}.number")))
        if first(fields, "add") in self._plan.tables:
            drafts.append(Draft(first(fields, "add")))
        return drafts

    def _fill_in_weights(self, tuned: Plan) -> None:
        changes: dict[str, str] = {}
        if tuned.weighting != self._plan.weighting:
            changes["weighting"] = tuned.weighting
        for name in tuned.tables.keys() & self._plan.tables.keys():
            importance = tuned.tables[name].importance
            if isinstance(importance, float) and importance != self._plan.tables[name].importance:
                changes[IMPORTANCE + name] = f"{importance:.12g}"
        self._values |= changes
        self._notes.append("The tuned weights are filled in." if changes else "The plan has the tuned weights already.")

    def _parsed(self, name: str, text: str) -> float | str:
        if name.startswith(IMPORTANCE):
            return _number(text, f"The importance of {name.removeprefix(IMPORTANCE)}")
        choices = map(str, delivery.snapshot_dates(self._plan)) if name == "snapshot" else _CHOICES[name]
        if text not in choices:
            raise Refused(f"There is no {name} {shown(text)}. Choose one from the list.")
        return text

    def _check_labels(self, plan: Plan, snapshot: str | None) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            run = _run_if_quick_to_read(plan, dt.date.fromisoformat(snapshot) if snapshot else None, scratch)
            if run:
                check_overrides(run)
            else:
                self._notes.append(
                    "The overrides' labels cannot be checked here. The run checks them before it starts an instance."
                )

    def _newest_model(self) -> Model | None:
        """Open a release that can suggest columns and labels."""
        store = self._site.store
        try:
            release = store.current() or next(iter(store.releases()), None)
            return Opened(release.folder).model if release else None
        except (Refused, FileNotFoundError):
            return None


def _run_if_quick_to_read(plan: Plan, snapshot: dt.date | None, scratch: str) -> Run | None:
    try:
        snapshot = snapshot or delivery.newest_complete(plan, dt.datetime.now(dt.UTC).date())
        run = open_run(plan.model_copy(update={"actuals": None}), scratch, snapshot, is_recorded=False)
    except Refused:  # a table that is late is for the run to wait for
        return None
    size = sum(entry.size for listing in run.listings.values() for entry in listing.entries)
    return run if size <= _MOST_READ_BYTES else None
