"""Ties that would sum over different days: by shares where days link the tables, and with a table that has no time."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, sums
from reconciliation.compute.arrays.keys import KeyIndex
from reconciliation.data.coverage import Coverage
from reconciliation.data.periods.spans import Span
from reconciliation.errors import Refused
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.pairings import Pairing
from reconciliation.model.constraints.ties.to_date import Sold
from reconciliation.plan import GRAINS
from reconciliation.remarks import ReviewWarning
from reconciliation.sources.periods.spellings import iso
from reconciliation.text import amount, listed


def linked_keys(tie: Tie, coverages: Collection[Coverage], sold: Sold | None) -> Flags:
    """The keys of a tie by shares that a third table covers in full, and so carries from one side to the other."""
    pairing, linked = tie.pairing, np.zeros(tie.keys.size, bool)
    weekly, division = min(pairing.coverages, key=_rank), pairing.divisions[0]
    for between in coverages:
        is_between = between.grain == "date" or _rank(weekly) < _rank(between) < GRAINS.index(division.grain)
        if not is_between or not between.is_dated or not set(pairing.labels) <= set(between.whole_labels):
            continue
        try:
            span = between.span(division)
            covered = ~tie.outside_of(sold.extended(span) if sold else span)
            if pairing.unmatched == "skip":
                covered &= KeyIndex(pairing.entries(between).keys.distinct()[1]).find(tie.keys) >= 0
        except Refused:
            continue
        # Months that are linked partly by days and partly by shares need not add up to whole weeks.
        if between.grain != "date" and any(one.grain == "date" for one in coverages):
            covered &= _has_shares(tie)
        linked |= covered
    return linked


def _has_shares(tie: Tie) -> Flags:
    return np.any([sums(term.numbers, term.shares < 1, tie.keys.size) > 0 for term in tie.sides], axis=0)


def _rank(coverage: Coverage) -> int:
    return GRAINS.index(coverage.grain) if coverage.grain else len(GRAINS)


def one_horizon_each(
    pairings: Sequence[Pairing], totals: Mapping[str, Floats], is_listed: bool, warnings: list[ReviewWarning]
) -> list[Pairing]:
    """A table without time totals one span of days. Tied to two spans, it would force their difference to zero."""
    partners: dict[str, list[tuple[Coverage, Pairing]]] = {}
    for pairing in pairings:
        for timeless, other in (pairing.coverages, pairing.coverages[::-1]):
            if timeless.grain is None and other.span():
                partners.setdefault(timeless.table, []).append((other, pairing))
    dropped = []
    for table, found in partners.items():
        if _is_one_span([other for other, _ in found]):
            continue
        total = totals[table].sum()
        nearest = min((other for other, _ in found), key=lambda one: (abs(totals[one.table].sum() - total), one.table))
        apart = [(other, pairing) for other, pairing in found if not _is_one_span([other, nearest])]
        spans = listed((f"{one.table} {_in_words(one.span())}" for one, _ in found), separator="; ")
        text = f"{table} has no time column, and the tables that it is tied to cover different days: {spans}. "
        if is_listed:
            text += f"Its total of {amount(total)} cannot stand for both. Keep one of these ties under `agree`."
        else:
            dropped += [pairing for _, pairing in apart]
            text += (
                f"Its total of {amount(total)} is nearest to that of {nearest.table}, so it is not tied to "
                f"{listed(other.table for other, _ in apart)}. Give it a time column, or list the ties under `agree`."
            )
        warnings.append(ReviewWarning(kind="periods", tables=[table, *(one.table for one, _ in found)], text=text))
    return [pairing for pairing in pairings if pairing not in dropped]


def _is_one_span(coverages: Sequence[Coverage]) -> bool:
    """Whether every table covers the days of all the others, but for those on which it is closed."""
    spans = [one.span() or (0, 0) for one in coverages]
    filled = [(one.dates[0], one.dates[-1]) if one.dates else span for one, span in zip(coverages, spans)]
    first, last = min(span[0] for span in filled), max(span[1] for span in filled)
    return all(span[0] <= first and last <= span[1] for span in spans)


def _in_words(span: Span | None) -> str:
    return f"{iso(span[0])} to {iso(span[1])}" if span else ""
