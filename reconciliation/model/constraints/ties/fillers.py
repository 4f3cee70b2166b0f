"""Says whether and how a filler's rows can count in a tie, in place of those that one side lacks."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags
from reconciliation.compute.arrays.keys import KeyIndex
from reconciliation.data.entries import Entries
from reconciliation.data.layout import Layout
from reconciliation.data.measures import Factor
from reconciliation.errors import Refused
from reconciliation.model.constraints.sets import Term
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.missing import Branch, MissingRows
from reconciliation.model.constraints.ties.pairings import Pairing
from reconciliation.plan import GRAINS


class Placement(NamedTuple):
    """The keys that a filler's classes would count toward in a tie, and the factor that they would have."""

    layout: Layout
    entries: Entries
    factor: Factor

    def term(self, tie: Tie, classes: Flags) -> Term:
        """Make a term of some of the classes. Those of a key that the tie does not have are left out."""
        numbers = KeyIndex(tie.keys).find(self.entries.keys)
        term = Term.of(self.layout, self.entries.classes, numbers, self.entries.shares, self.factor)
        return term.take(classes[term.classes] & (numbers >= 0))


class Candidate(NamedTuple):
    """Rows that one side of a tie lacks, and a way to fill them in."""

    missing: MissingRows
    placement: Placement | None  # None if the filler only shows that something is missing, and not how much by key


def candidates_for(tie: Tie, side: int, all_missing: Iterable[MissingRows]) -> list[Candidate]:
    """List the fillers for one side in the order of their turns. The tie's own other side is not among them."""
    candidates = []
    for missing in all_missing:
        if missing.seen_in is not tie.pairing:
            candidates.append(Candidate(missing, _placement(tie.pairing, side, missing)))
    return sorted(candidates, key=_precedence)


def _precedence(candidate: Candidate) -> tuple[bool, int, int, int, str]:
    """Prefer the longest horizon, and then the coarsest table, since a finer one's rows lie within those counted."""
    filler = candidate.missing.filler
    first, last = filler.span() or (0, 0)
    fineness = -GRAINS.index(filler.grain or "year")
    return candidate.placement is None, -(last - first), len(filler.whole_labels), fineness, filler.table


def _placement(pairing: Pairing, side: int, missing: MissingRows) -> Placement | None:
    """Place the filler's classes in the tie, or give None if they do not each lie within a key."""
    filler = missing.filler
    factor = _factor(pairing, side, missing)
    if factor is None or not set(pairing.labels) <= set(filler.whole_labels):
        return None
    if pairing.divisions and filler.grain is None:
        return None
    if pairing.divisions and pairing.goes_by_names and not filler.has_civil_names:
        return None  # it would be summed by the days of the civil quarter, which are not those of the fiscal months
    try:
        return Placement(filler.layout, pairing.entries(filler), factor)
    except Refused:
        return None


def _factor(pairing: Pairing, side: int, missing: MissingRows) -> Factor | None:
    """Convert the filler's unit to the tie's, by way of the table that lacks the rows.

    If SKUs × 6 equal groups, and groups × 0.001 equal families, SKUs count toward families by 0.006. A price of the
    groups would not do, since the missing rows have none. Then this gives None.
    """
    change = pairing.factors[side].over(missing.seen_in.factors[missing.side])
    if change is None or change.columns:
        return None
    return missing.seen_in.factor(1 - missing.side).times(change)


def keys_beyond_filler(tie: Tie, candidate: Candidate, classes: Flags) -> Flags:
    """Flag the keys that lack these classes' demand on days which the filler does not cover.

    If the group table lacks Rugs in all the months of the SKU table, it is taken to lack them in later months too.
    """
    missing = candidate.missing
    keys = np.zeros(tie.keys.size, bool)
    always = classes & missing.in_all_periods
    if always.any() and tie.pairing.divisions:
        span = missing.filler.span(tie.pairing.divisions[0] if candidate.placement else None)
        keys |= Branch(missing.filler, missing.filler.whole_labels, always).keys_in(tie) & tie.outside_of(span)
    cut_short = classes & missing.cut_short.classes
    if cut_short.any():
        keys |= missing.cut_short._replace(classes=cut_short).keys_in(tie)
    return keys
