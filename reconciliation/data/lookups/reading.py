"""Reads a plan's lookups: catalogs, which can be large, and calendars."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays.keys import Keys, as_text
from reconciliation.compute.workers import Workers
from reconciliation.data.layout import Join, Layout
from reconciliation.data.lookups.building import build_catalog
from reconciliation.data.lookups.catalog import Catalog
from reconciliation.data.lookups.keys import LookupKey
from reconciliation.data.periods.calendars import Calendar
from reconciliation.data.periods.fiscal import merged
from reconciliation.errors import Refused
from reconciliation.limits import Limits
from reconciliation.plan import GRAINS, Plan
from reconciliation.plan.inputs import lookup_input, name_in_messages
from reconciliation.remarks import Remarks
from reconciliation.sources.parts import PinnedTable, labelled, length
from reconciliation.text import fold


@dataclass(frozen=True, eq=False)
class Lookups:
    """The lookups that some tables use, each by its number in the plan. One lookup can be of both kinds."""

    catalogs: Mapping[int, Catalog]
    calendars: Mapping[int, Calendar]

    @staticmethod
    def of(plan: Plan, catalogs: Mapping[int, Catalog], calendar_rows: Mapping[int, Keys]) -> "Lookups":
        calendars = {}
        for number, rows in calendar_rows.items():
            name = name_in_messages(plan, lookup_input(number))
            time = plan.time.for_file(plan.lookups[number])
            calendars[number] = Calendar(name, plan.lookup_keys(number)[0], rows, time)
        return Lookups(catalogs, calendars)

    def catalogs_for(self, layout: Layout) -> dict[int, Catalog]:
        """Pick the catalogs that a table needs, so that no other is sent to its workers."""
        return {join.lookup: self.catalogs[join.lookup] for join in layout.joins.by_row if join.lookup in self.catalogs}


def refuse_rival_calendars(lookups: Lookups) -> None:
    """No two calendars may put a day in different periods of the same grain."""
    by_day = [calendar for calendar in lookups.calendars.values() if calendar.key == "date"]
    for first, second in combinations(by_day, 2):
        for grain in first.times:
            if grain == "date" or grain not in second.times:
                continue
            if merged(grain, [first.times[grain].seen, second.times[grain].seen]) is None:
                raise Refused(
                    f"Both {first.name} and {second.name} give `{grain}`, and they differ. "
                    f"Set `ignore: [{grain}]` for the one that is not meant."
                )


def read_lookups(plan: Plan, layouts: Sequence[Layout], lookups: Sequence[PinnedTable], workers: Workers) -> Lookups:
    """Read those columns of each lookup that these tables use. All faulty lookups are refused at once."""
    joins_by_row: list[Join] = []
    joins_by_class: list[Join] = []
    for layout in layouts:
        joins_by_row += layout.joins.by_row
        joins_by_class += layout.joins.calendars
    catalogs = {}
    calendar_rows = {}
    remarks = Remarks()
    for number, lookup in enumerate(lookups):
        file = plan.lookups[number]
        keys = plan.lookup_keys(number)
        catalog_columns = _joined_columns(number, joins_by_row)
        calendar_columns = _joined_columns(number, joins_by_class)
        with remarks.catching_refusals():
            if catalog_columns:
                key = LookupKey(lookup.name, keys, plan.time.for_file(file))
                catalogs[number] = build_catalog(lookup, key, sorted(catalog_columns), workers)
            # A calendar by date says what fiscal periods mean, even if no table joins it.
            if calendar_columns or keys == ["date"]:
                wanted = {*keys, *calendar_columns, *GRAINS} - set(map(plan.column_key, file.ignore))
                columns = [column for column in lookup.names if column in wanted]
                calendar_rows[number] = _read_calendar(lookup, columns, workers.limits)
    remarks.refuse_if_any()
    return Lookups.of(plan, catalogs, calendar_rows)


def _joined_columns(lookup: int, joins: Sequence[Join]) -> set[str]:
    """Collect the columns that these joins take from one lookup."""
    columns: set[str] = set()
    for join in joins:
        if join.lookup == lookup:
            columns.update(join.columns, join.repeats)
    return columns


def _read_calendar(lookup: PinnedTable, columns: list[str], limits: Limits) -> Keys:
    if lookup.rows > limits.calendar_days:
        raise Refused(f"{lookup.name} has {lookup.rows:,} rows; the limit for a calendar is {limits.calendar_days:,}.")
    batches = []
    for part in lookup.parts():
        for batch in part.batches(columns):
            batches.append(Keys({key: labelled(batch[key]).compact() for key in columns}, length(batch)))
    if not batches:
        raise Refused(f"{lookup.name} has no rows left after {lookup.filter.in_words()}.")
    return Keys.joined(batches)


def near_misses(lookup: PinnedTable, key: str, absent: list[str]) -> list[str]:
    """Find the keys of a catalog that differ from absent ones only by case, spacing, accent form or leading zeros."""
    wanted = pa.array([fold(label).lstrip("0") for label in absent])
    misses = []
    for part in lookup.parts():
        for batch in part.batches([key]):
            labels = as_text(labelled(batch[key]).compact().labels)
            folded = pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_normalize(labels, "NFKC")))
            misses += labels.filter(pc.is_in(pc.utf8_ltrim(folded, "0"), wanted)).to_pylist()
    return misses
