"""Which past snapshots there are to score, and the plan as it stood on each one's day."""

import datetime as dt
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise

from reconciliation.errors import ReconcileError, Refused
from reconciliation.plan import Plan
from reconciliation.sources import delivery
from reconciliation.sources.overrides import with_files_read
from reconciliation.text import listed

log = logging.getLogger("reconciliation")


def usable_snapshots(
    plan: Plan, asked: list[dt.date] | None, start: dt.date | None = None, end: dt.date | None = None
) -> tuple[list[dt.date | None], dict[dt.date | None, str]]:
    """List the complete snapshots among those asked for or found, and say why each other one is skipped."""
    if not delivery.is_dated(plan):
        if start or end:
            raise Refused("The plan's paths have no {snapshot}, so there are no dates to choose from.")
        return [None], {}
    candidates = sorted(set(asked)) if asked else _with_gaps(delivery.snapshot_dates(plan))
    dates = [date for date in candidates if (start or date) <= date <= (end or date)]
    if candidates and not dates:
        raise Refused(f"No snapshot lies between those dates. They run from {candidates[0]} to {candidates[-1]}.")
    skipped: dict[dt.date | None, str] = {}
    for date in dates:
        missing = delivery.missing_tables(plan, date)
        if missing:
            skipped[date] = (
                "there is no snapshot" if len(missing) == len(plan.tables) else f"it lacks {listed(missing)}"
            )
            log.info("Skipped %s: %s.", date, skipped[date])
    return [date for date in dates if date not in skipped], skipped


def _with_gaps(dates: list[dt.date]) -> list[dt.date]:
    """Add the dates that are missing, if snapshots come every day or every one or two weeks."""
    gaps = [(second - first).days for first, second in pairwise(dates)]
    step = min(gaps, default=0)
    if step not in (1, 7, 14) or any(gap % step for gap in gaps):
        return dates
    every = (dates[0] + dt.timedelta(days) for days in range(0, sum(gaps) + 1, step))
    weekdays = {date.weekday() for date in dates}
    return [date for date in every if date.weekday() in weekdays]


def as_of(plan: Plan, snapshot: dt.date | None) -> Plan:
    """Drop the overrides without dates. They speak of today's plan, and would leak hindsight into the past."""
    overrides = with_files_read(plan).overrides
    dated = [override for override in overrides if override.snapshots and override.applies(snapshot)]
    return plan.model_copy(update={"listed_overrides": dated})


@contextmanager
def naming(snapshot: dt.date | None) -> Iterator[None]:
    """Say in which snapshot a failure lies."""
    try:
        yield
    except ReconcileError as error:
        error.args = (f"Snapshot {snapshot}: {error}" if snapshot else str(error),)
        raise
