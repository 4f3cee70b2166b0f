"""Whether a tie follows from those already kept, key by key."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from reconciliation.compute.arrays import Flags, Ints
from reconciliation.compute.arrays.keys import KeyIndex
from reconciliation.data.coverage import Coverage
from reconciliation.errors import Refused
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.pairings import Pairing


def _connected(tables: Sequence[str], links: Sequence[tuple[Sequence[str], Flags]], keys: int) -> Flags:
    """For each key, whether a chain of links that hold for it joins the two tables."""
    reached = {tables[0]: np.ones(keys, bool)}
    for _ in links:
        for (first, second), holds in links:
            either = (reached.get(first, False) | reached.get(second, False)) & holds
            reached[first], reached[second] = reached.get(first, False) | either, reached.get(second, False) | either
    return reached.get(tables[1], np.zeros(keys, bool))


def plainly_implied(pairing: Pairing, kept: Sequence[Tie]) -> bool:
    """Whether ties on at least these columns, with nothing left untied, already join the tables."""
    links = [
        (tie.pairing.tables, np.ones(1, bool))
        for tie in kept
        if set(pairing.labels) <= set(tie.pairing.labels)
        and (not pairing.divisions or pairing.divisions == tie.pairing.divisions)
        and tie.tied.all()
    ]
    return bool(_connected(pairing.tables, links, 1)[0])


def implied(tie: Tie, kept: Sequence[Tie]) -> bool:
    candidates = [other for other in kept if set(tie.pairing.labels) <= set(other.pairing.labels)]
    if not candidates or not tie.tied.any():
        return False
    index = KeyIndex(tie.keys)

    @cache
    def keys_of(coverage: Coverage) -> Ints | None:
        return _key_of_each_class(tie.pairing, coverage, index)

    links = []
    for link in candidates:
        if tie.pairing.divisions in ([], link.pairing.divisions):
            found = np.arange(link.keys.size), index.find(link.keys.select(tie.keys.columns))
        elif (first := keys_of(link.pairing.coverages[0])) is not None and (
            second := keys_of(link.pairing.coverages[1])
        ) is not None:
            keys = [by_class[side.classes] for by_class, side in zip((first, second), link.sides)]
            found = np.concatenate([side.numbers for side in link.sides]), np.concatenate(keys)
        else:
            continue
        links.append((link.pairing.tables, _carried(link, *found, tie)))
    return bool(_connected(tie.pairing.tables, links, tie.keys.size)[tie.tied].all())


def _key_of_each_class(pairing: Pairing, coverage: Coverage, index: KeyIndex) -> Ints | None:
    try:
        entries = pairing.entries(coverage)
    except Refused:  # the table is too coarse in time
        return None
    return index.find(entries.keys) if len(entries.classes) == coverage.size else None


def _carried(link: Tie, constraint: Ints, key: Ints, tie: Tie) -> Flags:
    """The tie's keys for which some of the link's constraints add up to exactly "both tables agree on this key".

    `constraint` and `key` pair the link's keys with those of the tie that their classes count toward.
    """
    one_key = np.empty(link.keys.size, key.dtype)
    one_key[constraint] = key
    tied = link.tied
    usable = tied | link.one_sided  # what one side lacks is filled in wherever the rest of it is tied
    usable[constraint[one_key[constraint] != key]] = False
    carried = np.ones(tie.keys.size + 1, bool)  # the extra place takes the classes that have none of the keys
    carried[key] = False
    carried[key[tied[constraint]]] = True
    carried[key[~usable[constraint]]] = False
    return carried[:-1]
