"""Which past snapshots a run learns from, and how it reaches them. This imports none of the numerical stack."""

import datetime as dt
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from reconciliation.errors import Refused
from reconciliation.plan import File, Plan
from reconciliation.plan.inputs import ACTUALS_INPUT, input_files
from reconciliation.remarks import ReviewWarning
from reconciliation.sources import delivery
from reconciliation.sources.folders.listing import Listing
from reconciliation.storage.documents import digest

if TYPE_CHECKING:
    from reconciliation.data.actuals.sales import Actuals
    from reconciliation.model.prepared import Prepared
    from reconciliation.storage.cache import Cache

MOST_PAST_SNAPSHOTS = 104
Listings = Mapping[str, Listing]  # by input
ListingOf = Callable[[Plan, File, dt.date | None], Listing]


class OpenedSnapshot(NamedTuple):
    prepared: "Prepared"
    warnings: Sequence[ReviewWarning]


@dataclass(frozen=True, eq=False)
class Archive:
    listings: Mapping[dt.date, Listings]  # of each past snapshot
    cache: "Cache"
    open: Callable[[Plan, dt.date], AbstractContextManager[OpenedSnapshot]]  # reads a past snapshot under some plan
    actuals: "Callable[[tuple[int, int]], Actuals | None]"  # takes the first and the last day that are wanted


def list_past_snapshots(
    plan: Plan, snapshot: dt.date | None, listing_of: ListingOf
) -> dict[dt.date, dict[str, Listing]]:
    """List the files of the earlier snapshots, if the plan learns from any. Each counts with the tables that it has."""
    if not (snapshot and plan.actuals and plan.uses_history):
        return {}
    files = {name: file for name, file in input_files(plan).items() if name != ACTUALS_INPUT}
    earlier = [date for date in delivery.snapshot_dates(plan) if date < snapshot]
    past = {}
    for date in newest(earlier, MOST_PAST_SNAPSHOTS):
        with suppress(Refused):
            listings = {name: listing_of(plan, file, date) for name, file in files.items()}
            missing = [name for name in plan.tables if listings[name].unfinished]
            if any(is_dated(table) and name not in missing for name, table in plan.tables.items()):
                past[date] = {name: listing for name, listing in listings.items() if name not in missing}
    return past


def newest(dates: list[dt.date], limit: int) -> list[dt.date]:
    """Keep at most so many dates. Old ones go a quarter of the limit at a time: 105 dates are cut to 79, and not 104.

    Dropping one changes all that was learned after it, which would otherwise be worked out again every week.
    """
    step = max(limit // 4, 1)
    excess = max(len(dates) - limit, 0)
    dropped = math.ceil(excess / step) * step
    return dates[dropped:]


def is_dated(file: File) -> bool:
    """Say whether each snapshot has a file of its own."""
    return delivery.PLACEHOLDER in file.path


def stamp_of(listings: Listings) -> str:
    """Digest the files' names, sizes and times."""
    return digest([listing.model_dump_json() for listing in listings.values()] + list(listings))
