"""Completes the ties of ragged branches. Under `skip`, a table has no opinion on what it lacks.

The family Home has the groups Lamps and Rugs, but the group table has only Lamps:

    sku      Lamps 30, Rugs 20
    group    Lamps 30
    family   Home 50

Tying `group = family` as it is would pull 30 and 50 together. So the SKUs of Rugs fill in on the side of the groups:
30 + 20 = 50. Where nothing can be filled in exactly, the key is *incomplete*, and stays untied. That is so if the SKU
table ends before the month does, or if it lacks some Rugs itself.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, sums
from reconciliation.data.coverage import Coverage
from reconciliation.errors import Refused
from reconciliation.model.constraints.sets import Term
from reconciliation.model.constraints.ties.fillers import Candidate, candidates_for, keys_beyond_filler
from reconciliation.model.constraints.ties.matching import Tie, match
from reconciliation.model.constraints.ties.missing import WHOLE, MissingRows, find_missing_rows
from reconciliation.model.constraints.ties.pairings import Pairing, pairing_of
from reconciliation.model.constraints.ties.pairs import Pair, coarseness


class _Counted(NamedTuple):
    """The classes of one filler that have had their turn."""

    filler: Coverage
    classes: Flags


class _Uncounted(NamedTuple):
    """A filler's missing classes, less those that earlier fillers account for in full."""

    wholly: Flags  # none of their demand is counted yet, so they can fill in
    partly: Flags  # some of it may be counted already, or may not be missing


class _Completion(NamedTuple):
    """What one filler adds to one side of a tie."""

    fills: tuple[Term, ...]  # one, or none
    incomplete: Flags
    supplied: Flags


class RaggedBranches:
    """Knows what each table lacks, and completes any tie with that."""

    def __init__(self, pairings: Sequence[Pairing], skipping_ties: Iterable[Tie], is_listed: bool) -> None:
        """`is_listed` says that the plan names its ties, and so does not tie every pair."""
        self._pairings = pairings
        self._is_listed = is_listed
        self._coverages = {coverage for pairing in pairings for coverage in pairing.coverages}
        self._overlaps: dict[tuple[str, str], Tie | None] = {}
        self._missing: defaultdict[str, list[MissingRows]] = defaultdict(list)
        for tie in skipping_ties:
            for side, table in enumerate(tie.pairing.tables):
                if missing := find_missing_rows(tie, side):
                    self._missing[table].append(missing)

    def complete(self, tie: Tie) -> Tie:
        """Give the tie with its fills, and with the keys marked that they cannot complete."""
        fills: tuple[list[Term], list[Term]] = ([], [])
        incomplete = tie.incomplete
        supplied = tie.supplied
        for side in (0, 1):
            for completion in self._completions(tie, side):
                fills[side].extend(completion.fills)
                incomplete = incomplete | completion.incomplete
                supplied = supplied | completion.supplied
        return replace(tie, fills=(tuple(fills[0]), tuple(fills[1])), incomplete=incomplete, supplied=supplied)

    def _completions(self, tie: Tie, side: int) -> Iterator[_Completion]:
        """Give each filler its turn. Several can have the same missing demand, which must count only once."""
        counted: list[_Counted] = []
        for candidate in candidates_for(tie, side, self._missing[tie.pairing.tables[side]]):
            uncounted = self._uncounted(candidate.missing, counted)
            if uncounted.wholly.any():
                counted.append(_Counted(candidate.missing.filler, uncounted.wholly))
                counted += self._in_other_margins(candidate.missing, counted)
            if candidate.placement or self._other_side_holds(tie, side, candidate.missing.filler):
                yield self._completion(tie, side, candidate, uncounted)

    def _in_other_margins(self, missing: MissingRows, counted: Sequence[_Counted]) -> list[_Counted]:
        """A merged filler has the same missing rows in each of its margins. Those by store are also counted by SKU."""
        found = []
        for other in self._missing[missing.lacking.table]:
            if other.filler.table == missing.filler.table and other.filler is not missing.filler:
                left = self._uncounted(other, counted)
                found.append(_Counted(other.filler, other.wholly & ~left.wholly & ~left.partly))
        return found

    def _completion(self, tie: Tie, side: int, candidate: Candidate, uncounted: _Uncounted) -> _Completion:
        missing, placement = candidate
        no_key = np.zeros(tie.keys.size, bool)
        unknown = keys_beyond_filler(tie, candidate, uncounted.wholly | uncounted.partly)
        unfilled = uncounted.partly if placement else uncounted.partly | uncounted.wholly
        unmet = self._keys_with_unfilled_demand(tie, side, missing, unfilled)
        if placement is None or not uncounted.wholly.any():
            return _Completion((), (unknown | unmet) & tie.present[side], no_key)

        unknown |= self._keys_that_filler_lacks_too(tie, missing)
        fill = placement.term(tie, uncounted.wholly)
        filled = tie.keys_reached(fill, uncounted.wholly)
        incomplete = (unknown | unmet) & tie.present[side]
        for sales in tie.sales:
            if sales.side == side:  # the constant holds some of the same demand as the fill
                incomplete |= sales.keys & filled
        # A key that the side lacks altogether is left to the filler's own tie, unless the plan's list has none.
        can_supply = self._is_listed and _is_finer(missing.seen_in, tie.pairing)
        supplied = filled & ~tie.present[side] & ~unknown if can_supply else no_key
        return _Completion((fill,), incomplete, supplied)

    def _uncounted(self, missing: MissingRows, counted: Sequence[_Counted]) -> _Uncounted:
        """Take off what earlier fillers have counted. Once the group Rugs has filled in, its SKUs must not."""
        filler = missing.filler
        is_counted = np.zeros(filler.size, bool)
        is_touched = np.zeros(filler.size, bool)
        for earlier in counted:
            if earlier.filler is filler:
                is_counted |= earlier.classes
                continue
            overlap = self._overlap(earlier.filler, filler)
            if overlap is None:
                is_touched[:] = True
                continue
            earlier_term, term = overlap.sides
            reached = overlap.keys_reached(earlier_term, earlier.classes)
            in_full = reached & ~overlap.keys_reached(earlier_term, ~earlier.classes) & ~overlap.beyond[0]
            is_counted |= sums(term.classes, term.shares * in_full[term.numbers], filler.size) > WHOLE
            is_touched[term.classes[reached[term.numbers]]] = True
        return _Uncounted(
            wholly=missing.wholly & ~is_touched & ~is_counted,
            partly=(missing.partly | (missing.wholly & is_touched)) & ~is_counted,
        )

    def _keys_that_filler_lacks_too(self, tie: Tie, missing: MissingRows) -> Flags:
        """Flag the keys in which the filler lacks some of the same demand, and no table that has it can fill it in.

        The group table lacks Rugs, and the SKU table lacks the North. Then neither has the Rugs of the North.
        """
        keys = np.zeros(tie.keys.size, bool)
        direct_fillers = [other.filler.table for other in self._missing[missing.lacking.table]]
        for fillers_missing in self._missing[missing.filler.table]:
            if fillers_missing.filler.table in direct_fillers:
                continue
            # Single rows that one merged table lacks are rows that the other has.
            both = (lack.branches(self._coverages, missing.seen_in.is_merged) for lack in (missing, fillers_missing))
            for first, second in product(*both):
                if first.meets(second):
                    keys |= first.keys_in(tie) & second.keys_in(tie)
        return keys

    def _keys_with_unfilled_demand(self, tie: Tie, side: int, missing: MissingRows, unfilled: Flags) -> Flags:
        """Flag the keys in which the other side may hold the demand of classes that are missing and not filled in."""
        if not unfilled.any() or not self._other_side_holds(tie, side, missing.filler):
            return np.zeros(tie.keys.size, bool)
        other = tie.pairing.coverages[1 - side]
        overlap = self._overlap(missing.filler, other)
        if overlap is None:
            keys = np.ones(tie.keys.size, bool)
        else:
            filler_term, other_term = overlap.sides
            reached = overlap.keys_reached(filler_term, unfilled)
            holds_some = np.zeros(other.size, bool)
            holds_some[other_term.classes[reached[other_term.numbers]]] = True
            keys = tie.keys_reached(tie.sides[1 - side], holds_some)
        if missing.days and missing.seen_in.divisions == tie.pairing.divisions:
            keys &= tie.on_any(missing.days)
        return keys

    def _other_side_holds(self, tie: Tie, side: int, filler: Coverage) -> bool:
        """Say whether the plan has the other side hold the filler's demand, by ties that go round this side's table."""
        if not self._is_listed:
            return True
        lacking = tie.pairing.tables[side]
        links = [set(pairing.tables) for pairing in self._pairings if lacking not in pairing.tables]
        reached = {filler.table}
        for _ in range(len(links)):  # no chain is longer
            for link in links:
                if link & reached:
                    reached |= link
        return tie.pairing.tables[1 - side] in reached

    def _overlap(self, first: Coverage, second: Coverage) -> Tie | None:
        names = first.layout.name, second.layout.name
        if names not in self._overlaps:
            self._overlaps[names] = _match_on_all_shared(first, second)
        return self._overlaps[names]


def _match_on_all_shared(first: Coverage, second: Coverage) -> Tie | None:
    """Match two tables on all that their classes share, tied or not. Give None if their periods cannot be compared."""
    labels = [key for key in first.whole_labels if key in second.whole_labels]
    if first.layout.presence_column and first.layout.merged == second.layout.merged:
        labels.append(first.layout.presence_column)
    try:
        divisions = pairing_of(Pair((first, second))).divisions
        return match(Pairing((first, second), labels, divisions, "skip"))
    except Refused:
        return None


def _is_finer(first: Pairing, second: Pairing) -> bool:
    return len(first.labels) > len(second.labels) or coarseness(first.grain) < coarseness(second.grain)
