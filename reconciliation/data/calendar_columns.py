"""Gives a table's classes the labels and periods that it looks up in calendars."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.keys import Coded, positions
from reconciliation.data.layout import Layout
from reconciliation.data.lookups.joins import two_lookups
from reconciliation.data.periods.calendars import Calendar
from reconciliation.data.periods.columns import TimeColumn
from reconciliation.data.periods.fiscal import Seen
from reconciliation.errors import Refused
from reconciliation.plan import GRAINS
from reconciliation.text import shown


class ClassColumns(NamedTuple):
    labels: dict[str, Coded]
    times: dict[str, TimeColumn]  # by grain, with the table's own grain first


def with_calendar_columns(columns: ClassColumns, layout: Layout, calendars: Mapping[int, Calendar]) -> ClassColumns:
    """Add what each calendar gives the table. A later calendar can be keyed on a column of an earlier one."""
    labels = dict(columns.labels)
    times = dict(columns.times)
    table_grain = next(iter(times), None)
    for join in layout.joins.calendars:
        calendar = calendars[join.lookup]
        keys = times[calendar.key].keys if calendar.key in times else labels[calendar.key]
        rows = calendar.rows_for(keys, layout.table)
        for column in join.columns:
            if column not in GRAINS:
                labels[column] = calendar.rows.columns[column].take(rows).compact()
            elif table_grain and GRAINS.index(column) > GRAINS.index(table_grain):
                times[column] = calendar.times[column].take(rows)
        for column in join.repeats:
            _refuse_if_different(column, ClassColumns(labels, times), calendar, rows, layout.table)
    return ClassColumns(labels, times)


def _refuse_if_different(column: str, known: ClassColumns, calendar: Calendar, rows: Ints, table: str) -> None:
    """Refuse a calendar that gives some class another label than an earlier lookup did."""
    if column not in GRAINS:
        earlier = known.labels[column]
        later = calendar.rows.columns[column].take(rows).compact()
    elif column in known.times:
        earlier = known.times[column].keys
        later = calendar.times[column].keys.take(rows).compact()
    else:
        return
    differing = np.flatnonzero(positions(later.labels, earlier.labels)[later.codes] != earlier.codes)
    if len(differing):
        first = shown(earlier.labels[earlier.codes[differing[0]]])
        second = shown(later.labels[later.codes[differing[0]]])
        raise Refused(two_lookups(table, column, calendar.name, f"they differ: {first} and {second}"))


def fiscal_days(calendars: Mapping[int, Calendar]) -> dict[str, Seen]:
    """Give the days under each label, for the grains in which a calendar by date departs from the civil one."""
    days = {}
    for calendar in calendars.values():
        if calendar.key != "date":
            continue
        for grain, column in calendar.times.items():
            if column.is_fiscal:
                days[grain] = column.seen
    return days
