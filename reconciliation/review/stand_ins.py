"""Warns of each table that is late, and for which an earlier snapshot stands in."""

import datetime as dt
from collections.abc import Iterator, Mapping

from reconciliation.plan import Plan
from reconciliation.remarks import ReviewWarning


def check_stand_ins(plan: Plan, snapshot: dt.date | None, dates: Mapping[str, dt.date]) -> Iterator[ReviewWarning]:
    """`dates` has the tables that are older than the snapshot. One within `max_age_days` of it is on time."""
    for table, date in dates.items():
        if snapshot and (snapshot - date).days > plan.delivery.max_age_days:
            text = (
                f"{table} has not been delivered for {snapshot}, so its snapshot of {date} stands in. "
                "Run again once its team has delivered."
            )
            yield ReviewWarning(kind="stand_in", tables=[table], text=text)
