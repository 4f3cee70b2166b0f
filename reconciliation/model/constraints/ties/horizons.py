"""Keeps two ties from summing the same demand over different days, which would force the difference to zero."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, sums
from reconciliation.compute.arrays.keys import KeyIndex
from reconciliation.data.coverage import Coverage
from reconciliation.data.periods.spans import Span
from reconciliation.errors import Refused
from reconciliation.model.constraints.sold import Sold
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.pairings import Pairing
from reconciliation.model.constraints.ties.pairs import coarseness
from reconciliation.model.constraints.ties.to_date import span_with_sales
from reconciliation.remarks import ReviewWarning
from reconciliation.sources.periods.spellings import iso
from reconciliation.text import amount, listed


def with_linked_keys(tie: Tie, coverages: Collection[Coverage], sold: Sold | None) -> Tie:
    """Mark the keys of a tie by shares that a third table covers in full, and so carries from one side to the other.

    Weeks are tied to months by giving March 3/7 of the week of 29 March. A daily table may have 20 of that week's 70
    units in March, and not 30. Both cannot hold, so where the days are known, the tie by shares gives way.
    """
    has_daily_table = any(coverage.grain == "date" for coverage in coverages)
    linked = np.zeros(tie.keys.size, bool)
    for third in (coverage.margin_for(tie.pairing.labels) for coverage in coverages):
        if not _can_link(third, tie.pairing):
            continue
        try:
            covered = _keys_covered_by(third, tie, sold)
        except Refused:  # it cannot be summed by the tie's period
            continue
        if third.grain != "date" and has_daily_table:
            # Months that are linked partly by days and partly by shares need not add up to whole weeks.
            covered &= _has_shares(tie)
        linked |= covered
    return replace(tie, linked=linked)


def _can_link(third: Coverage, pairing: Pairing) -> bool:
    """Say whether a table has the tie's labels, and either dates or a grain between, as months have for quarters."""
    finest = min(coarseness(coverage.grain) for coverage in pairing.coverages)
    lies_between = finest < coarseness(third.grain) < coarseness(pairing.grain)
    has_labels = set(pairing.labels) <= set(third.whole_labels)
    return (third.grain == "date" or lies_between) and third.is_dated and has_labels


def _keys_covered_by(third: Coverage, tie: Tie, sold: Sold | None) -> Flags:
    span = third.span(tie.pairing.divisions[0])
    covered = ~tie.outside_of(span_with_sales(span, sold if tie.pairing.over_time == "sum" else None))
    if tie.pairing.unmatched == "skip":  # then it says nothing of the keys that it lacks
        _, third_keys = tie.pairing.entries(third).keys.distinct()
        covered &= KeyIndex(third_keys).find(tie.keys) >= 0
    return covered


def _has_shares(tie: Tie) -> Flags:
    """Flag the keys toward which some class counts only in part."""
    first, second = (sums(term.numbers, term.shares < 1, tie.keys.size) > 0 for term in tie.sides)
    return first | second


class _Partner(NamedTuple):
    """A table with time, and its pairing with one that has none."""

    coverage: Coverage
    pairing: Pairing


def one_horizon_each(
    pairings: Sequence[Pairing], tables: Mapping[str, Coverage], totals: Mapping[str, float], is_listed: bool
) -> tuple[list[Pairing], list[ReviewWarning]]:
    """Tie a table without time to one span of days only. Pairings that the plan lists stay, and only draw the warning.

    A budget of 290 meets a table of three months that totals 300, and one of two months that totals 200. Tied to
    both, it would force the third month to zero. So it keeps the nearer total, 300. Mere shares have no `totals`, and
    then the longest span is kept.
    """
    dropped = []
    warnings = []
    for table, partners in _partners_of_timeless_tables(pairings, tables).items():
        coverages = [partner.coverage for partner in partners]
        if is_one_span(coverages):
            continue
        if is_listed:
            total = f"total of {amount(totals[table])}" if table in totals else "total"
            outcome = f"Its {total} cannot stand for both. Keep one of these ties under `agree`."
        else:
            nearest, reason = _chosen_partner(table, coverages, totals)
            apart = [partner for partner in partners if not is_one_span([partner.coverage, nearest])]
            dropped += [partner.pairing for partner in apart]
            outcome = (
                f"{reason}, so it is not tied to "
                f"{listed(partner.coverage.table for partner in apart)}. "
                "Give it a time column, or list the ties under `agree`."
            )
        warnings.append(_different_days_warning(table, coverages, outcome))
    return [pairing for pairing in pairings if pairing not in dropped], warnings


def _chosen_partner(table: str, partners: Sequence[Coverage], totals: Mapping[str, float]) -> tuple[Coverage, str]:
    if all(name in totals for name in (table, *(partner.table for partner in partners))):
        nearest = min(partners, key=lambda other: (abs(totals[other.table] - totals[table]), other.table))
        return nearest, f"Its total of {amount(totals[table])} is nearest to that of {nearest.table}"
    longest = max(partners, key=lambda other: (np.ptp(other.span() or 0), other.table))
    return longest, f"{longest.table} covers the most"


def _partners_of_timeless_tables(
    pairings: Sequence[Pairing], tables: Mapping[str, Coverage]
) -> dict[str, list[_Partner]]:
    """A pairing can have a margin without time, so this looks at the whole `tables`."""
    partners = defaultdict(list)
    for pairing in pairings:
        first, second = (tables[table] for table in pairing.tables)
        for coverage, other in ((first, second), (second, first)):
            if coverage.grain is None and other.span():
                partners[coverage.table].append(_Partner(other, pairing))
    return partners


def is_one_span(coverages: Sequence[Coverage]) -> bool:
    """Say whether every table covers all days on which any has rows. A table also covers its closed days."""
    spans = [coverage.span() or (0, 0) for coverage in coverages]
    days_with_rows: list[int] = []
    for coverage, span in zip(coverages, spans):
        days_with_rows += (coverage.dates[0], coverage.dates[-1]) if coverage.dates else span
    return all(first <= min(days_with_rows) and max(days_with_rows) <= last for first, last in spans)


def _different_days_warning(table: str, partners: Sequence[Coverage], outcome: str) -> ReviewWarning:
    spans = spans_in_words(partners)
    return ReviewWarning(
        kind="periods",
        tables=[table, *(partner.table for partner in partners)],
        text=f"{table} has no time column, and the tables that it is tied to cover different days: {spans}. {outcome}",
    )


def spans_in_words(coverages: Sequence[Coverage]) -> str:
    return listed((f"{coverage.table} {_in_words(coverage.span())}" for coverage in coverages), separator="; ")


def _in_words(span: Span | None) -> str:
    return f"{iso(span[0])} to {iso(span[1])}" if span else ""
