"""Whether a tie follows from those already kept, key by key."""

from collections.abc import Sequence

import numpy as np

from reconciliation.arrays import Flags, Ints
from reconciliation.arrays.keys import KeyIndex
from reconciliation.constraints.coverage import Coverage
from reconciliation.constraints.ties import Pairing, Tie
from reconciliation.errors import Refused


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
        and (not pairing.grains or (pairing.grains, pairing.week_start) == (tie.pairing.grains, tie.pairing.week_start))
        and tie.tied.all()
    ]
    return bool(_connected(pairing.tables, links, 1)[0])


def implied(tie: Tie, kept: Sequence[Tie]) -> bool:
    candidates = [other for other in kept if set(tie.pairing.labels) <= set(other.pairing.labels)]
    if not candidates or not tie.tied.any():
        return False
    index = KeyIndex(tie.keys)
    coverages = {coverage.table: coverage for other in candidates for coverage in other.pairing.coverages}
    keys_of = {table: _key_of_each_class(tie.pairing, coverage, index) for table, coverage in coverages.items()}
    links = []
    for other in candidates:
        first, second = (keys_of[table] for table in other.pairing.tables)
        if first is not None and second is not None:
            links.append((other.pairing.tables, _carried(other, (first, second), tie.keys.size)))
    return bool(_connected(tie.pairing.tables, links, tie.keys.size)[tie.tied].all())


def _key_of_each_class(pairing: Pairing, coverage: Coverage, index: KeyIndex) -> Ints | None:
    try:
        entries = pairing.entries(coverage)
    except Refused:  # the table is too coarse in time
        return None
    return index.find(entries.keys) if len(entries.classes) == coverage.size else None


def _carried(link: Tie, keys_of: tuple[Ints, Ints], keys: int) -> Flags:
    """The keys for which some of the link's constraints add up to exactly "both tables agree on this key"."""
    key = np.concatenate([by_class[side.classes] for by_class, side in zip(keys_of, link.sides)])
    constraint = np.concatenate(link.numbers)
    one_key = np.empty(link.keys.size, key.dtype)
    one_key[constraint] = key
    usable = link.tied.copy()
    usable[constraint[one_key[constraint] != key]] = False
    carried = np.ones(keys + 1, bool)  # the extra place takes the classes that have none of the keys
    carried[key[~usable[constraint]]] = False
    return carried[:-1]
