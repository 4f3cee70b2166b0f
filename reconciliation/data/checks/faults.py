"""Rows that cannot be used, in words."""

from collections.abc import Sequence

from reconciliation import limits
from reconciliation.data.checks.screen import Faults
from reconciliation.data.layout import Layout
from reconciliation.data.lookups.joins import two_lookups
from reconciliation.data.lookups.reading import near_misses
from reconciliation.errors import NoResult, Refusals
from reconciliation.sources.parts import PinnedTable
from reconciliation.text import counted, listed, sample_keys, shown

_MESSAGES = {
    "value": "with a missing or non-finite `{column}`: {keys}. Give each a number, 0 if no demand is expected.",
    "huge": f"whose `{{column}}` is beyond ±{limits.MAGNITUDE:g}: {{keys}}. Correct them, or use a larger unit.",
    "importance": "whose importance, `{column}`, is missing or not above zero: {keys}. Give each a positive number.",
    "factor": "whose factor, `{column}`, is missing or not above zero: {keys}. Give each a positive number{where}.",
    "label": "with an empty `{column}`: {keys}. Fill it in, or leave such rows out with `exclude` if they are totals. "
    "If a sheet shows a label only where it changes, set `pivot: true`; if the column is no label, `ignore` it.",
}


def report_faults(faults: Faults, layout: Layout, lookups: Sequence[PinnedTable], refusals: Refusals) -> None:
    for (kind, subject), (count, samples) in faults.found.items():
        start, keys = f"{layout.table} has {counted(count, 'row')} ", sample_keys(samples, count)
        if kind in _MESSAGES:
            where = "".join(
                f" in {lookups[one.lookup].name}" for one in layout.factor_lookups if subject in one.columns
            )
            refusals.add(start + _MESSAGES[kind].format(column=layout.name_of(subject), keys=keys, where=where))
        elif kind == "repeat":
            difference = f"they differ for {counted(count, 'row')}: {keys}"
            refusals.add(two_lookups(layout.table, subject[1], lookups[subject[0]].name, difference))
        elif kind == "absent":
            key, *more = next(join.keys for join in layout.catalogs if join.lookup == subject)
            labels = [sample[layout.names[key]] for sample in samples] if key in layout.dimensions and not more else []
            names = "` with `".join(map(layout.name_of, [key, *more]))
            close = near_misses(lookups[subject], key, labels) if labels else []
            refusals.add(
                f"{start}whose `{names}` is not in {lookups[subject].name}: {keys}. "
                + (f"It has {listed(map(shown, close))}, spelt a little differently. " if close else "")
                + "Add them to the lookup, or correct the table."
            )


def refuse_impossible(faults: Faults, layout: Layout) -> None:
    reasons = {
        "crossed": "whose lower bound is above their upper bound: {keys}. Correct `lower` or `upper`.",
        "fractional": "with no whole number between their bounds: {keys}. Widen them, or turn `whole_units` off.",
        "held": "held at a value outside their bounds: {keys}. A row is held by `fixed`, or by a zero forecast "
        "when `epsilon` is 0. Release them, or change `lower` or `upper` (`lower: null` allows negative values).",
    }
    for (kind, _), (count, samples) in faults.found.items():
        if kind in reasons:
            reason = reasons[kind].format(keys=sample_keys(samples, count))
            raise NoResult(f"The bounds cannot be met. {layout.table} has {counted(count, 'row')} {reason}")
