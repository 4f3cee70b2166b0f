"""Applies `over_time` to a finished tie. The earlier steps place periods by their days, whatever those count for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from reconciliation.compute.arrays import Flags
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.coverage import Coverage
from reconciliation.data.over_time import absent_days, combined_shares, is_summed, needed_days, own_period_numbers
from reconciliation.model.constraints.sets import Term
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.pairings import Pairing
from reconciliation.model.constraints.ties.pairs import coarseness
from reconciliation.plan import Plan
from reconciliation.remarks import Refusal


def with_over_time(tie: Tie, coverages: Mapping[str, Coverage]) -> Tie:
    """Give the terms their final shares. A key for which no row counts on either side needs no constraint."""
    if all(is_summed(coverages[table]) for table in tie.counted_tables):
        return tie
    first, second = (_combined(tie, term, coverages[term.table]) for term in tie.sides)
    first_fills, second_fills = (
        tuple(_combined(tie, fill, coverages[fill.table]) for fill in fills) for fills in tie.fills
    )
    is_empty = np.ones(tie.keys.size, bool)
    for term in (first, second, *first_fills, *second_fills):
        is_empty[term.numbers] = False
    return replace(
        tie,
        sides=(first, second),
        fills=(first_fills, second_fills),
        beyond=(tie.beyond[0] | _in_a_gap(tie, 0), tie.beyond[1] | _in_a_gap(tie, 1)),
        linked=tie.linked | is_empty,
        incomplete=tie.incomplete | _filled_on_other_days(tie, 0, coverages) | _filled_on_other_days(tie, 1, coverages),
    )


def _in_a_gap(tie: Tie, side: int) -> Flags:
    """Flag the keys that need a period which the whole table lacks. February is no stand-in for a quarter's end."""
    coverage = tie.pairing.coverages[side]
    absent = absent_days(coverage) if coverage.grain != tie.pairing.grain else set()
    needed = (day for period in tie.periods for day in needed_days(coverage.layout.over_time, period))
    return tie.on_any(absent.intersection(needed))


def _filled_on_other_days(tie: Tie, side: int, coverages: Mapping[str, Coverage]) -> Flags:
    """Flag the keys with a fill for days that the side lacks altogether. Both would give a last period of their own."""
    keys = np.zeros(tie.keys.size, bool)
    days = [day for period in tie.pairing.coverages[side].own_periods() for day in period.days]
    for fill in tie.fills[side] if days else ():
        first, last = coverages[fill.table].days()
        keys |= tie.keys_reached(fill, ~np.isin(first, days) & ~np.isin(last, days))
    return keys & tie.present[side]


def _combined(tie: Tie, term: Term, coverage: Coverage) -> Term:
    """A fill has only some of its table's classes, so the shares are worked out for all, and then looked up."""
    if is_summed(coverage):
        return term
    entries = coverage.entries([], tie.pairing.divisions)
    numbers, periods = Keys.joined([entries.keys, tie.keys.select(entries.keys.columns)]).distinct()
    of_entry, of_key = np.split(numbers, [entries.keys.size])
    own = own_period_numbers(coverage).astype(np.int64) * periods.size
    pairs, once = np.unique(own[entries.classes] + of_entry, return_index=True)
    by_pair = combined_shares(coverage, entries.classes[once], of_entry[once], entries.shares[once])
    shares = by_pair[np.searchsorted(pairs, own[term.classes] + of_key[term.numbers])]
    return term._replace(shares=shares).take(shares > 0)


def check_over_time_is_alike(
    plan: Plan, pairings: Sequence[Pairing], coverages: Mapping[str, Coverage]
) -> Iterator[Refusal]:
    """Refuse tied tables whose periods would make a longer one in two ways, since a sum is no closing stock."""
    judged: set[str] = set()
    for table in (table for table, settings in plan.tables.items() if settings.over_time != "sum"):
        if table in judged:
            continue
        tied, wanted = plan.tied_with([table]), plan.tables[table].over_time
        judged.update(tied)
        coarsest = max((coarseness(pairing.grain) for pairing in pairings if pairing.tables[0] in tied), default=0)
        for other in tied:
            own = plan.tables[other].over_time
            if own != wanted and (own != "sum" or coarseness(coverages[other].grain) < coarsest):
                yield Refusal(
                    f"{table} has `over_time: {wanted}`, but it is tied to {other}, which has `{own}`. If they "
                    "forecast the same thing, give both the same. If not, list the ties under `agree` without theirs, "
                    "and relate them by a rule."
                )
