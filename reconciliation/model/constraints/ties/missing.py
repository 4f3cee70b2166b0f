"""Finds the rows that a table lacks under `skip`, as far as another table shows them.

If the SKU table has SKUs of Rugs, and the group table has no row for Rugs, then the group table lacks those SKUs. The
SKU table is their *filler*: the table that has what another one lacks, and so can fill it in.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, sums
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.coverage import Coverage
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.pairings import Pairing

WHOLE = 1 - 1e-9  # shares such as 3/7 and 4/7 may add up to a little less than 1


class Branch(NamedTuple):
    """All demand that has the same labels in some columns as some classes of a table, whichever table holds it.

    From the classes of Rugs in the North, the columns [group] make the branch "all Rugs, in any region".
    """

    coverage: Coverage
    columns: list[str]
    classes: Flags
    days: Collection[int] = ()  # if there are none, it is in every period

    def holds(self, keys: Keys) -> Flags:
        """Flag the keys that have the labels of one of its classes, in all the columns of the keys."""
        numbers, _ = Keys.joined([keys, self.coverage.entries(keys.columns).keys]).distinct()
        of_keys = numbers[: keys.size]
        of_classes = numbers[keys.size :]
        return np.isin(of_keys, of_classes[self.classes])

    def meets(self, other: "Branch") -> bool:
        """Say whether the two may have demand in common. They may unless a column of both tells them apart."""
        columns = [key for key in self.columns if key in other.columns]
        return bool(other.holds(self.coverage.entries(columns).keys)[self.classes].any())

    def keys_in(self, tie: Tie) -> Flags:
        """Flag the keys of a tie that may hold some of this demand."""
        columns = [key for key in tie.pairing.labels if key in self.columns]
        keys = self.holds(tie.keys.select(columns))
        if self.days and tie.pairing.divisions:
            keys &= tie.on_any(self.days)
        return keys


@dataclass(frozen=True, eq=False)
class MissingRows:
    """The classes of a filler for which another table has no rows. The flags go by the filler's classes."""

    seen_in: Pairing  # of the two tables
    side: int  # of the table that lacks them
    wholly: Flags
    partly: Flags  # weeks that lie partly in a month that the table lacks
    in_all_periods: Flags  # the table has their labels in no period
    days: frozenset[int]  # of the periods in which it lacks any; empty if they name none
    cut_short: Branch  # what it lacks in periods that the filler covers only in part

    @property
    def lacking(self) -> Coverage:
        return self.seen_in.coverages[self.side]

    @property
    def filler(self) -> Coverage:
        return self.seen_in.coverages[1 - self.side]

    def branches(self, coverages: Collection[Coverage], by_labels_only: bool) -> Iterator[Branch]:
        """Give the whole branches that the table lacks, which can be more than the filler has of them.

        A table that never has the size `small` lacks it in every family, and not only in those of the filler.
        `by_labels_only` leaves out the single rows that a merged table lacks, of which its classes tell too little.
        """
        missing = self.wholly | self.partly
        unexplained = missing
        for key in (key for key in self.seen_in.labels if key != self.lacking.layout.presence_column):
            all_labels = Branch(self.lacking, [key], np.ones(self.lacking.size, bool))
            has_label = all_labels.holds(self.filler.entries([key]).keys)
            if (missing & ~has_label).any():
                yield Branch(self.filler, _columns_decided_by(key, self.filler, coverages), missing & ~has_label)
                unexplained = unexplained & has_label
        if by_labels_only and self.seen_in.is_merged:
            return
        # The table has each label of the rest, but not in that combination, or not in that period.
        always = unexplained & self.in_all_periods
        if always.any():
            yield Branch(self.filler, self.seen_in.labels, always)
        at_times = unexplained & ~self.in_all_periods
        if at_times.any():
            yield Branch(self.filler, self.seen_in.labels, at_times, self.days)


def find_missing_rows(tie: Tie, side: int) -> MissingRows | None:
    """Find what the other side has and this one lacks, if anything. Periods past this side's horizon do not count."""
    keys = tie.present[1 - side] & ~tie.present[side] & ~tie.wholly_outside_of(side) & ~tie.closed
    if not keys.any():
        return None
    filler = tie.pairing.coverages[1 - side]
    term = tie.sides[1 - side]
    missing_share = sums(term.classes, term.shares * keys[term.numbers], filler.size)

    series_of_key, _ = tie.keys.select(tie.pairing.labels).distinct()
    has_series = np.isin(series_of_key, series_of_key[tie.present[side]])
    in_all_periods = np.zeros(filler.size, bool)
    in_all_periods[term.classes[~has_series[term.numbers]]] = True

    short_keys = keys & tie.beyond[1 - side]
    in_short_key = sums(term.classes, short_keys[term.numbers], filler.size) > 0
    return MissingRows(
        seen_in=tie.pairing,
        side=side,
        wholly=missing_share > WHOLE,
        partly=(missing_share > 0) & (missing_share <= WHOLE),
        in_all_periods=in_all_periods,
        days=_days_of(tie, keys),
        cut_short=Branch(filler, tie.pairing.labels, in_short_key & ~in_all_periods, _days_of(tie, short_keys)),
    )


def _days_of(tie: Tie, keys: Flags) -> frozenset[int]:
    if tie.pairing.grain is None:
        return frozenset()
    codes = np.unique(tie.keys.columns[tie.pairing.grain].codes[keys])
    return frozenset(day for code in codes for day in tie.periods[code].days)


def _columns_decided_by(key: str, filler: Coverage, coverages: Collection[Coverage]) -> list[str]:
    """List the column, and those of the filler that follow from it, as a family does from a group."""
    if key not in filler.whole_labels:  # merged tables are also tied on the labels that overrides name
        return [key]
    return [other for other in filler.whole_labels if other == key or _decides(key, other, coverages)]


def _decides(key: str, other: str, coverages: Collection[Coverage]) -> bool:
    """Say whether each label of `key` has one label of `other`, over all tables. A constant column proves nothing."""
    with_both = [coverage for coverage in coverages if {key, other} <= set(coverage.whole_labels)]
    _, pairs = Keys.joined([coverage.entries([key, other]).keys for coverage in with_both]).distinct()
    return len(pairs.columns[other].labels) > 1 and pairs.size == len(pairs.columns[key].labels)
