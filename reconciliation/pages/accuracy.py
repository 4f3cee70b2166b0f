"""What the backtests and the last tuning found."""

import datetime as dt
from typing import Any, NamedTuple

from reconciliation.backtests.scores import matched_shares, side_by_side, stored_scores
from reconciliation.pages.frame import Desk
from reconciliation.plan import Plan, parse_plan, read_yaml
from reconciliation.storage import Location


class Tuned(NamedTuple):
    plan: Plan
    verdict: str
    time: str


def last_tuning(out: Location) -> Tuned | None:
    if (entry := (file := out / "tuned.yaml").entry()) is None:
        return None
    heading = file.read().decode(errors="replace").partition("\n")[0]
    time = dt.datetime.fromtimestamp(entry.modified, dt.UTC).isoformat()
    return Tuned(parse_plan(read_yaml(file), file.name), heading[2:] if heading.startswith("# ") else "", time)


def accuracy(desk: Desk) -> str:
    tables: dict[str, list[dict[str, Any]]] = {}
    dates, matched = [], {}
    if (scores := stored_scores(desk.store.out)) is not None:
        dates, matched = sorted(scores["snapshot"].dropna().unique()), matched_shares(scores)
        counts = scores.groupby(["table", "weights"])["snapshot"].nunique(dropna=False)
        for line in side_by_side(scores).to_dict("records"):
            weights = "current" if line["name"] == "base" else line["name"]
            tables.setdefault(line["table"], []).append(line | {"snapshots": counts[line["table"], weights]})
    return desk.page("accuracy", tables=tables, dates=dates, matched=matched, tuned=last_tuning(desk.store.out))
