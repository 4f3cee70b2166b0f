"""Puts the unusable rows that `screen.py` has found in words."""

from collections.abc import Iterator, Sequence

from reconciliation.data.checks.screen import Fault, Faults, FaultyRows
from reconciliation.data.layout import Layout
from reconciliation.data.lookups.joins import two_lookups
from reconciliation.data.lookups.reading import near_misses
from reconciliation.errors import NoResult
from reconciliation.limits import MAGNITUDE
from reconciliation.remarks import Refusal
from reconciliation.sources.parts import PinnedTable
from reconciliation.text import counted, listed, sample_keys, shown

_OTHER_PERIODS = (
    "If it has them, its periods may need a `time` setting, such as `week_named_by` or `fiscal_year_starts`"
)
_REASONS = {
    "missing": "with a missing or non-finite `{column}`: {keys}. Give each a number, 0 if no demand is expected.",
    "huge": f"whose `{{column}}` is beyond ±{MAGNITUDE:g}: {{keys}}. Correct them, or use a larger unit.",
    "not positive": "whose {setting}, `{column}`, is missing or not above zero: {keys}. "
    "Give each a positive number{where}.",
    "negative": "whose {setting}, `{column}`, is missing or below zero: {keys}. Give each a number{where}. "
    "A row with 0 does not count in the rule.",
    "empty label": "with an empty `{column}`: {keys}. Fill it in, or leave such rows out with `exclude` if they are "
    "totals. If a sheet shows a label only where it changes, set `pivot: true`; if the column is no label, "
    "`ignore` it.",
}


def check_faults(faults: Faults, layout: Layout, lookups: Sequence[PinnedTable]) -> Iterator[Refusal]:
    """Refuse the rows that cannot be read. Bounds that cannot be met are left to `raise_if_bounds_are_impossible`."""
    for fault, rows in faults.found.items():
        count, keys = counted(rows.number, "row"), sample_keys(rows.samples, rows.number)
        if fault.kind in _REASONS:
            givers = [lookups[join.lookup].name for join in layout.joins.factors if fault.column in join.columns]
            where = "".join(f" in {name}" for name in givers)
            if any(join.time for join in layout.joins.factors if fault.column in join.columns):
                where += f". {_OTHER_PERIODS}"
            reason = _REASONS[fault.kind].format(
                column=layout.name_of(fault.column), setting=fault.detail, keys=keys, where=where
            )
            yield Refusal(f"{layout.table} has {count} {reason}")
        elif fault.kind == "lookups differ":
            difference = f"they differ for {count}: {keys}"
            yield Refusal(two_lookups(layout.table, fault.column, lookups[fault.lookup].name, difference))
        elif fault.kind == "not in lookup":
            yield Refusal(f"{layout.table} has {count} {_not_in_lookup(fault, rows, layout, lookups[fault.lookup])}")


def _not_in_lookup(fault: Fault, rows: FaultyRows, layout: Layout, lookup: PinnedTable) -> str:
    keys = next(join.keys for join in layout.joins.catalogs if join.lookup == fault.lookup)
    names = "` with `".join(map(layout.name_of, keys))
    hint = ""
    if len(keys) == 1 and keys[0] in layout.dimensions:
        labels = [sample[layout.names[keys[0]]] for sample in rows.samples]
        if close := near_misses(lookup, keys[0], labels):
            hint = f"It has {listed(map(shown, close))}, spelt a little differently. "
    return (
        f"whose `{names}` is not in {lookup.name}: {sample_keys(rows.samples, rows.number)}. "
        f"{hint}Add them to the lookup, or correct the table."
    )


def raise_if_bounds_are_impossible(faults: Faults, table: str) -> None:
    for fault, rows in faults.found.items():
        if fault.kind == "bounds":
            reason = fault.detail.format(keys=sample_keys(rows.samples, rows.number))
            raise NoResult(f"The bounds cannot be met. {table} has {counted(rows.number, 'row')} {reason}")
