"""Periods under a name that the plan does not know as time. Only totals over all of them would be tied."""

from collections.abc import Iterator
from typing import NamedTuple

from reconciliation.data.layout import Layout
from reconciliation.data.periods.guessing import ATTRIBUTE, could_name_periods, grain_by_name, guess_grain
from reconciliation.plan import GRAINS
from reconciliation.review.samples import Samples, unshared_columns
from reconciliation.text import listed, shown


class _PeriodColumn(NamedTuple):
    key: str
    grain: str  # a guess
    labels: list[str]  # a sample


def describe_unnamed_time(layout: Layout, other: Layout, samples: Samples) -> Iterator[str]:
    """Describe each column of a table that would tie it to the other by finer periods, if it were known as time."""
    if layout.has_time and _finest_grain(other) >= _finest_grain(layout):
        return
    for column in _period_columns(layout, other, samples):
        if layout.has_time and not _is_finer_time(layout, column):
            continue
        if other.has_time or any(_period_columns(other, layout, samples)):
            name = layout.names[column.key]
            yield (
                f"`{name}` in {layout.table} holds periods ({listed(map(shown, column.labels), 2)}), but is not known "
                "as a time column, so only totals over them would be tied. Name its grain, as in "
                f"`time: {{{column.grain}: {name}}}`, or list the ties under `agree`."
            )


def _finest_grain(layout: Layout) -> int:
    """Give the place in `GRAINS` of the table's finest time column, or a place past them all if it has none."""
    return min((GRAINS.index(key) for key in layout.dimensions if key in GRAINS), default=len(GRAINS))


def _is_finer_time(layout: Layout, column: _PeriodColumn) -> bool:
    """Say whether a column divides the table's known periods, and is no attribute such as a launch date."""
    is_finer = GRAINS.index(column.grain) < _finest_grain(layout)
    return is_finer and bool(grain_by_name(layout.names[column.key])) and not ATTRIBUTE.search(column.key)


def _period_columns(layout: Layout, other: Layout, samples: Samples) -> Iterator[_PeriodColumn]:
    for key in unshared_columns(layout, other):
        name = layout.names[key]
        if samples.holds_numbers(layout, key) and could_name_periods(name):
            sample = samples.numbers(layout, key)
            if len(sample) < 2:
                continue  # a single number could be anything
        else:
            sample = samples.labels(layout, key)
        labels = sorted(sample.values())
        grain = guess_grain(name, labels)
        if grain:
            yield _PeriodColumn(key, grain, labels)
