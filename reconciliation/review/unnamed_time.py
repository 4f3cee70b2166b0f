"""Periods under a name that the plan does not know as time. Only totals over all of them would be tied."""

from collections.abc import Iterator

from reconciliation.data.layout import Layout
from reconciliation.data.periods.guessing import ATTRIBUTE, could_name_periods, grain_by_name, guess_grain
from reconciliation.plan import GRAINS
from reconciliation.review.samples import Samples
from reconciliation.text import listed, shown


def find_unnamed_time(one: Layout, other: Layout, samples: Samples) -> Iterator[str]:
    if one.has_time and _finest(other) >= _finest(one):
        return
    for key, grain, labels in _period_columns(one, other, samples):
        name = one.names[key]
        if one.has_time and (GRAINS.index(grain) >= _finest(one) or not grain_by_name(name) or ATTRIBUTE.search(key)):
            continue
        if other.has_time or any(_period_columns(other, one, samples)):
            yield (
                f"`{name}` in {one.table} holds periods ({listed(map(shown, labels), 2)}), but is not known as a time "
                f"column, so only totals over them would be tied. Name its grain, as in `time: {{{grain}: {name}}}`, "
                "or list the ties under `agree`."
            )


def _finest(layout: Layout) -> int:
    return min((GRAINS.index(key) for key in layout.dimensions if key in GRAINS), default=len(GRAINS))


def _period_columns(layout: Layout, other: Layout, samples: Samples) -> Iterator[tuple[str, str, list[str]]]:
    for key in samples.own_columns(layout, other):
        name = layout.names[key]
        is_numbered = samples.holds_numbers(layout, key) and could_name_periods(name)
        labels = sorted((samples.numbers if is_numbered else samples.labels)(layout, key).values())
        if (len(labels) > 1 or not is_numbered) and (grain := guess_grain(name, labels)):
            yield key, grain, labels
