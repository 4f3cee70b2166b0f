"""What a table lacks under `skip`, as far as another table shows it."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, sums
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.coverage import Coverage
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.pairings import Pairing

WHOLE = 1 - 1e-9


class Region(NamedTuple):
    """All demand that shares some columns' labels with these classes, whether or not the donor has it."""

    donor: Coverage
    columns: list[str]
    classes: Flags
    days: Collection[int] = ()  # or else all

    def meets(self, other: "Region") -> bool:
        columns = [key for key in self.columns if key in other.columns]
        return bool(other.holds(self.donor.entries(columns).keys)[self.classes].any())

    def holds(self, keys: Keys) -> Flags:
        numbers, _ = Keys.joined([keys, self.donor.entries(keys.columns).keys]).distinct()
        return np.isin(numbers[: keys.size], numbers[keys.size :][self.classes])

    def keys_in(self, tie: Tie) -> Flags:
        found = self.holds(tie.keys.select(key for key in tie.pairing.labels if key in self.columns))
        return found & tie.on_any(set(self.days)) if self.days and tie.pairing.divisions else found


@dataclass(frozen=True)
class Lack:
    """Classes of a donor table that another table has no rows for."""

    donor: Coverage
    seen_in: Pairing
    whole: Flags
    partly: Flags  # weeks that lie partly in a month that it lacks
    always: Flags  # those whose labels it has in no period
    days: set[int]  # of the periods in which it lacks any; empty if they name none
    cut_short: Region  # what it lacks in periods that the donor covers only in part

    def regions(self, coverages: Collection[Coverage]) -> Iterator[Region]:
        """A table without the sort type `small` lacks it in every family, and not only in those that the donor has."""
        [lacking] = (one for one in self.seen_in.coverages if one is not self.donor)
        labels, rest = self.seen_in.labels, self.whole | self.partly
        for key in labels:
            has = Region(lacking, [key], np.ones(lacking.size, bool)).holds(self.donor.entries([key]).keys)
            if (classes := (self.whole | self.partly) & ~has).any():
                yield Region(self.donor, _decided_by(key, self.donor, coverages), classes)
                rest = rest & has
        for classes, days in ((rest & self.always, set[int]()), (rest & ~self.always, self.days)):
            if classes.any():
                yield Region(self.donor, labels, classes, days)


def lack_of(tie: Tie, side: int, keys: Flags) -> Lack:
    """`keys` are those that this side lacks."""
    donor, term = tie.pairing.coverages[1 - side], tie.sides[1 - side]
    share = sums(term.classes, term.shares * keys[term.numbers], donor.size)
    series, _ = tie.keys.select(tie.pairing.labels).distinct()
    always = np.zeros(donor.size, bool)
    always[term.classes[~np.isin(series, series[tie.present[side]])[term.numbers]]] = True
    partial = keys & tie.beyond[1 - side]
    reached = sums(term.classes, partial[term.numbers], donor.size) > 0
    cut_short = Region(donor, tie.pairing.labels, reached & ~always, _days_of(tie, partial))
    whole, partly = share > WHOLE, (share > 0) & (share <= WHOLE)
    return Lack(donor, tie.pairing, whole, partly, always, _days_of(tie, keys), cut_short)


def _days_of(tie: Tie, keys: Flags) -> set[int]:
    codes = tie.keys.columns[tie.pairing.grain].codes[keys] if tie.pairing.grain else np.zeros(0, int)
    return {day for code in np.unique(codes) for day in tie.periods[code].days}


def _decided_by(key: str, donor: Coverage, coverages: Iterable[Coverage]) -> list[str]:
    """The column, and those that follow from it in every table, as a family does from a group."""

    def follows(other: str) -> bool:
        both = [one.entries([key, other]).keys for one in coverages if {key, other} <= {*one.whole_labels}]
        pairs = Keys.joined(both).distinct()[1]
        return len(pairs.columns[other].labels) > 1 and pairs.size == len(pairs.columns[key].labels)

    return [other for other in donor.whole_labels if other == key or follows(other)]
