"""Finds out whether a tie follows from the earlier ones, key by key.

If `sku = group` holds for Rugs and Lamps, and `group = family` for their family Home, then `sku = family` holds for
Home, and needs no constraint. But a chain can break for one key. If the group table ends in March, it says nothing of
April, and `sku = family` is kept.
"""

from collections import defaultdict, deque
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, Ints
from reconciliation.compute.arrays.keys import KeyIndex
from reconciliation.data.coverage import Coverage
from reconciliation.errors import Refused
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.pairings import Pairing


class _Link(NamedTuple):
    """Two tables that an earlier tie makes agree, for some keys of the tie in question."""

    tables: Sequence[str]
    holds: Flags


class _KeyPairs(NamedTuple):
    """Pairs of a key of an earlier tie with a key of the tie in question that some of its demand counts toward."""

    earlier: Ints
    later: Ints  # -1 where that tie has no such key
    are_shared_alike: bool = False  # both tables give the same share of an earlier key to each later one


def is_plainly_implied(pairing: Pairing, earlier_ties: Sequence[Tie]) -> bool:
    """Say whether ties on at least these columns, with nothing left untied, join the tables. This matches no keys."""
    candidates = [
        earlier
        for earlier in earlier_ties
        if _has_labels_of(earlier.pairing, pairing) and _has_periods_of(earlier.pairing, pairing) and earlier.is_whole
    ]
    return bool(_shortest_chain(pairing.tables, candidates))


def _shortest_chain(tables: Sequence[str], ties: Sequence[Tie]) -> list[Tie]:
    """List the fewest ties that lead from the first table to the second, or none."""
    start, end = tables
    ties_of = defaultdict(list)
    for tie in ties:
        first, second = tie.pairing.tables
        ties_of[first].append((second, tie))
        ties_of[second].append((first, tie))
    chains: dict[str, list[Tie]] = {start: []}
    waiting = deque([start])
    while waiting and end not in chains:
        table = waiting.popleft()
        for other, tie in ties_of[table]:
            if other not in chains:
                chains[other] = [*chains[table], tie]
                waiting.append(other)
    return chains.get(end, [])


def is_implied(tie: Tie, earlier_ties: Sequence[Tie]) -> bool:
    """Say whether, for every tied key, some chain of the earlier ties leads from one table to the other."""
    candidates = [earlier for earlier in earlier_ties if _has_labels_of(earlier.pairing, tie.pairing)]
    shortest = _shortest_chain(tie.pairing.tables, candidates)
    if not shortest or not tie.tied.any():
        return False
    index = KeyIndex(tie.keys)

    @cache
    def key_of_each_class(coverage: Coverage) -> Ints | None:
        """Give None if the table is too coarse in time, or if a class is shared between keys."""
        try:
            entries = tie.pairing.entries(coverage)
        except Refused:
            return None
        return index.find(entries.keys) if len(entries.classes) == coverage.size else None

    def key_pairs(earlier: Tie) -> _KeyPairs | None:
        if _has_periods_of(earlier.pairing, tie.pairing):
            return _KeyPairs(np.arange(earlier.keys.size), index.find(earlier.keys.select(tie.keys.columns)))
        # Under other periods, only the classes show which keys meet.
        later = []
        for coverage, term in zip(earlier.pairing.coverages, earlier.sides):
            keys = key_of_each_class(coverage)
            if keys is None:
                return _shared_weeks(earlier, tie.pairing, index) if _is_by_own_weeks(earlier) else None
            later.append(keys[term.classes])
        return _KeyPairs(np.concatenate([term.numbers for term in earlier.sides]), np.concatenate(later))

    @cache
    def link(earlier: Tie) -> _Link | None:
        pairs = key_pairs(earlier)
        return pairs and _Link(earlier.pairing.tables, _keys_made_up(earlier, pairs, tie.keys.size))

    def follows_from(ties: Sequence[Tie]) -> bool:
        links = list(filter(None, map(link, ties)))
        return bool(_are_joined(tie.pairing.tables, links, tie.keys.size)[tie.tied].all())

    return follows_from(shortest) or follows_from(candidates)  # of many tables, the first is mostly enough


def _has_labels_of(earlier: Pairing, later: Pairing) -> bool:
    partial = earlier.coverages[0].layout.named_labels if earlier.is_merged else ()
    return set(later.labels) <= set(earlier.labels).difference(partial)


def _has_periods_of(earlier: Pairing, later: Pairing) -> bool:
    return not later.divisions or later.divisions == earlier.divisions


def _is_by_own_weeks(tie: Tie) -> bool:
    """Say whether a tie makes two weekly tables agree week by week, with nothing else on either side."""
    are_weekly = all(coverage.grain == "week" and not coverage.fiscal for coverage in tie.pairing.coverages)
    return are_weekly and tie.pairing.grain == "week" and not tie.pairing.is_by_shares and tie.has_only_own_rows


def _shared_weeks(earlier: Tie, later: Pairing, later_keys: KeyIndex) -> _KeyPairs | None:
    """Tables that agree in each week also agree in any months that the weeks are shared out to."""
    earlier_numbers, later_numbers = [], []
    for coverage, term in zip(earlier.pairing.coverages, earlier.sides):
        try:
            entries = later.entries(coverage)
        except Refused:
            return None
        earlier_numbers.append(term.numbers[entries.classes])
        later_numbers.append(later_keys.find(entries.keys))
    return _KeyPairs(np.concatenate(earlier_numbers), np.concatenate(later_numbers), are_shared_alike=True)


def _keys_made_up(earlier: Tie, pairs: _KeyPairs, keys: int) -> Flags:
    """Flag the later tie's keys on which the earlier tie's tables agree, since its constraints add up to just those.

    The days of March add up to March. Weeks do not, since the week of 29 March counts toward two months.
    """
    is_tied = earlier.tied
    is_usable = is_tied
    if not pairs.are_shared_alike:
        is_usable = is_tied | earlier.one_sided  # what one side lacks is filled in wherever the rest of it is tied
        any_later_key = np.empty(earlier.keys.size, pairs.later.dtype)
        any_later_key[pairs.earlier] = pairs.later
        meets_another_key = any_later_key[pairs.earlier] != pairs.later
        is_usable[pairs.earlier[meets_another_key]] = False

    # Each line overrules the one before. The extra place at the end takes the key -1.
    agree = np.ones(keys + 1, bool)  # neither table has anything for the key
    agree[pairs.later] = False
    agree[pairs.later[is_tied[pairs.earlier]]] = True  # some of it is tied
    agree[pairs.later[~is_usable[pairs.earlier]]] = False  # some of it is left open
    return agree[:-1]


def _are_joined(tables: Sequence[str], links: Sequence[_Link], keys: int) -> Flags:
    """Flag the keys for which a chain of links that hold leads from the first table to the second."""
    start, end = tables
    nowhere = np.zeros(keys, bool)
    reached = {start: np.ones(keys, bool)}
    has_grown = True
    while has_grown:
        before = sum(map(np.count_nonzero, reached.values()))
        for link in links:
            first, second = link.tables
            crossing = (reached.get(first, nowhere) | reached.get(second, nowhere)) & link.holds
            for table in link.tables:
                reached[table] = reached.get(table, nowhere) | crossing
        has_grown = sum(map(np.count_nonzero, reached.values())) > before
    return reached.get(end, nowhere)
