"""What the backtests and the last tuning found."""

import datetime as dt
from typing import Any, NamedTuple

from reconciliation.backtests.scores import matched_shares, side_by_side, stored_scores
from reconciliation.pages.frame import Site
from reconciliation.plan import Plan, parse_plan, read_yaml
from reconciliation.storage import Location


class Tuned(NamedTuple):
    plan: Plan
    verdict: str
    time: str


def last_tuning(out: Location) -> Tuned | None:
    file = out / "tuned.yaml"
    entry = file.entry()
    if entry is None:
        return None
    heading = file.read().decode(errors="replace").partition("\n")[0]
    verdict = heading.removeprefix("# ") if heading.startswith("# ") else ""
    time = dt.datetime.fromtimestamp(entry.modified, dt.UTC).isoformat()
    return Tuned(parse_plan(read_yaml(file), file.name), verdict, time)


def accuracy(site: Site) -> str:
    scores, tuned = stored_scores(site.store.out), last_tuning(site.store.out)
    if scores is None:
        return site.page("accuracy", tables={}, dates=[], matched={}, tuned=tuned)
    snapshots = scores.groupby(["table", "weights"])["snapshot"].nunique(dropna=False)
    tables: dict[str, list[dict[str, Any]]] = {}
    for line in side_by_side(scores).to_dict("records"):
        weights = "current" if line["name"] == "base" else line["name"]
        tables.setdefault(line["table"], []).append(line | {"snapshots": snapshots[line["table"], weights]})
    dates = sorted(scores["snapshot"].dropna().unique())
    return site.page("accuracy", tables=tables, dates=dates, matched=matched_shares(scores), tuned=tuned)
