"""Under `skip`, a table has no opinion on what it lacks. In its other ties, the tables that have it fill it in.

So a family equals its groups, plus the SKUs of any group that the group table lacks. Where nothing can be filled in
exactly, the key stays untied: tying it would push the missing demand onto other rows, or to zero.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from reconciliation.compute.arrays import Flags, sums
from reconciliation.compute.arrays.keys import KeyIndex
from reconciliation.data.coverage import Coverage, Entries
from reconciliation.data.measures import Factor
from reconciliation.errors import Refused
from reconciliation.model.constraints.ties.matching import Term, Tie, match
from reconciliation.model.constraints.ties.missing import WHOLE, Lack, Region, lack_of
from reconciliation.model.constraints.ties.pairings import Pair, Pairing, pairing_of
from reconciliation.plan import GRAINS


class Ragged:
    def __init__(self, pairings: Sequence[Pairing], matched: Callable[[Pairing], Tie], is_listed: bool) -> None:
        """`is_listed` says that the plan names its ties, and so does not tie every pair."""
        self._pairings, self._is_listed = pairings, is_listed
        self._coverages = {coverage for pairing in pairings for coverage in pairing.coverages}
        self._between: dict[tuple[str, str], Tie | None] = {}
        self._lacks: defaultdict[str, list[Lack]] = defaultdict(list)
        for tie in (matched(pairing) for pairing in pairings if pairing.unmatched == "skip"):
            for side, table in enumerate(tie.pairing.tables):
                keys = tie.present[1 - side] & ~tie.present[side]
                if (keys := keys & ~tie.wholly_outside_of(side)).any():
                    self._lacks[table].append(lack_of(tie, side, keys))

    def complete(self, tie: Tie) -> None:
        for side, table in enumerate(tie.pairing.tables):
            lacks = [lack for lack in self._lacks[table] if lack.seen_in is not tie.pairing]
            placed = [(lack, _entries(tie.pairing, lack.donor) if _factor(tie, side, lack) else None) for lack in lacks]
            placed.sort(key=lambda one: (one[1] is None, _precedence(one[0].donor)))
            counted: list[tuple[Coverage, Flags]] = []
            for lack, entries in placed:
                new, unclear = self._not_yet_counted(lack, counted)
                counted.append((lack.donor, new))
                unknown = _beyond_donor(tie, lack.donor, lack.always & (new | unclear), entries is not None)
                if (short := lack.cut_short.classes & (new | unclear)).any():
                    unknown = unknown | lack.cut_short._replace(classes=short).keys_in(tie)
                if entries is not None and new.any():
                    unknown = unknown | self._lacked_by_both(tie, table, lack)
                    self._fill(tie, side, lack, entries, new, unknown)
                if self._are_tied_without(lack.donor.table, tie.pairing.tables[1 - side], table):
                    holding = self._holding(tie, 1 - side, lack.donor, unclear | new & (entries is None))
                    is_alike = lack.days and lack.seen_in.divisions == tie.pairing.divisions
                    unknown = unknown | (holding & tie.on_any(lack.days) if is_alike else holding)
                elif entries is None:
                    continue
                tie.incomplete = tie.incomplete | unknown & tie.present[side]

    def _not_yet_counted(self, lack: Lack, counted: Sequence[tuple[Coverage, Flags]]) -> tuple[Flags, Flags]:
        """The lacking classes that no earlier donor has given, and those that one may have given in part."""
        given, touched = np.zeros((2, lack.donor.size), bool)
        for donor, classes in (one for one in counted if one[1].any()):
            if donor is lack.donor:
                given |= classes
            elif (link := self._link(donor, lack.donor)) is None:
                touched[:] = True
            else:
                (theirs, ours), reached = link.sides, link.keys_reached(link.sides[0], classes)
                in_full = reached & ~link.keys_reached(theirs, ~classes) & ~link.beyond[0]
                given |= sums(ours.classes, ours.shares * in_full[ours.numbers], len(given)) > WHOLE
                touched[ours.classes[reached[ours.numbers]]] = True
        return lack.whole & ~touched & ~given, (lack.partly | lack.whole & touched) & ~given

    def _lacked_by_both(self, tie: Tie, table: str, lack: Lack) -> Flags:
        """The keys in which the donor lacks some of the same demand, and no table that has it can fill it in."""
        keys, donors = np.zeros(tie.keys.size, bool), [one.donor for one in self._lacks[table]]
        for own in (one for one in self._lacks.get(lack.donor.table, ()) if one.donor not in donors):
            for first, second in product(lack.regions(self._coverages), own.regions(self._coverages)):
                if first.meets(second):
                    keys |= first.keys_in(tie) & second.keys_in(tie)
        return keys

    def _link(self, first: Coverage, second: Coverage) -> Tie | None:
        """Two tables matched on all that their classes share, whether or not the plan ties them."""
        if (first.table, second.table) not in self._between:
            shared = [key for key in first.whole_labels if key in second.whole_labels]
            try:
                pairing = pairing_of(Pair((first, second)))
                link = match(Pairing(pairing.coverages, shared, pairing.divisions, "skip"))
            except Refused:
                link = None
            self._between[first.table, second.table] = link
        return self._between[first.table, second.table]

    def _holding(self, tie: Tie, side: int, donor: Coverage, classes: Flags) -> Flags:
        """The keys in which a side may hold some of the demand of the donor's classes."""
        coverage = tie.pairing.coverages[side]
        if not classes.any() or (link := self._link(donor, coverage)) is None:
            return np.full(tie.keys.size, classes.any())
        holding, own = np.zeros(coverage.size, bool), link.sides[1]
        holding[own.classes[link.keys_reached(link.sides[0], classes)[own.numbers]]] = True
        return tie.keys_reached(tie.sides[side], holding)

    def _are_tied_without(self, first: str, second: str, apart: str) -> bool:
        """If not, the plan does not say that one holds the other's demand, and its tie stands as it is listed."""
        reached = {first}
        for _ in self._pairings if self._is_listed else ():
            links = (set(one.tables) for one in self._pairings if apart not in one.tables)
            reached = reached.union(*(link for link in links if link & reached))
        return second in reached or not self._is_listed

    def _fill(self, tie: Tie, side: int, lack: Lack, entries: Entries, new: Flags, unknown: Flags) -> None:
        numbers = KeyIndex(tie.keys).find(entries.keys)
        fill = Term(lack.donor.table, entries.classes, numbers, entries.shares, _factor(tie, side, lack) or Factor())
        tie.fills[side].append(fill := fill.take(new[entries.classes] & (numbers >= 0)))
        for begun in (one for one in tie.begun if one.side == side):  # the sales so far have some of that demand too
            tie.incomplete = tie.incomplete | begun.keys & tie.keys_reached(fill, new)
        if self._is_listed and _is_finer(lack.seen_in, tie.pairing):  # no tie of the donor's own would reach these
            tie.supplied = tie.supplied | tie.keys_reached(fill, new) & ~tie.present[side] & ~unknown


def _beyond_donor(tie: Tie, donor: Coverage, classes: Flags, is_summed: bool) -> Flags:
    """What a table lacks wherever the donor can tell, it is taken to lack beyond the donor's horizon too."""
    if not classes.any() or not tie.pairing.divisions:
        return np.zeros(tie.keys.size, bool)
    is_lacking = Region(donor, donor.whole_labels, classes).keys_in(tie)
    return is_lacking & tie.outside_of(donor.span(tie.pairing.divisions[0] if is_summed else None))


def _factor(tie: Tie, side: int, lack: Lack) -> Factor | None:
    """How the donor's rows count in place of those that a side lacks. None if that takes their own factors."""
    donor = lack.seen_in.coverages.index(lack.donor)
    change = tie.pairing.factors[side].over(lack.seen_in.factors[1 - donor])
    return None if change is None or change.columns else lack.seen_in.factor(donor).times(change)


def _entries(pairing: Pairing, donor: Coverage) -> Entries | None:
    """None if the donor's rows do not each lie within a key of the tie."""
    if not set(pairing.labels) <= set(donor.whole_labels) or (pairing.divisions and not donor.grain):
        return None
    # Fiscal months make up quarters by their names. Other periods would be summed by the civil quarter's days.
    by_name = any(one.fiscal for one in pairing.coverages) and not any(one.fiscal for one in pairing.divisions)
    if by_name and pairing.divisions and not donor.has_civil_names:
        return None
    try:
        return pairing.entries(donor)
    except Refused:
        return None


def _precedence(donor: Coverage) -> tuple[int, int, int, str]:
    """The longest horizon first, then the coarsest, since a finer donor's rows then lie within those counted."""
    first, last = donor.span() or (0, 0)
    return first - last, len(donor.whole_labels), -GRAINS.index(donor.grain or "year"), donor.table


def _is_finer(first: Pairing, second: Pairing) -> bool:
    ranks = [GRAINS.index(one.grain) if one.grain else len(GRAINS) for one in (first, second)]
    return len(first.labels) > len(second.labels) or ranks[0] < ranks[1]
