"""The sums that two margins of a swept table have in common, since they are of the same rows.

In each week, the classes by store and week add up to the same as those by SKU and week. No constraint need say so. But
such *links* tell which classes depend on each other, and let the solver estimate the sweeps from the margins alone.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Flags, Ints
from reconciliation.compute.arrays.keys import Keys, narrow
from reconciliation.data.classes import Classes
from reconciliation.model.columns import Columns


class Link(NamedTuple):
    margins: tuple[str, ...]
    numbers: tuple[Ints, ...]  # for each class of either margin, that of its key
    size: int  # how many keys there are


def links_of(table: Classes) -> Iterator[Link]:
    for first, second in combinations(table.margins, 2):
        (first_numbers, second_numbers), size = shared_keys([first, second])
        yield Link((first.layout.name, second.layout.name), (first_numbers, second_numbers), size)


def link_matrices(tables: Iterable[Classes], columns: Columns, is_tied: Flags) -> Iterator[sp.csr_array]:
    """Give each link's rows for B: in units, and in each further measure that is tied on both of its sides."""
    for link in (link for table in tables for link in links_of(table)):
        first, second = map(columns.numbers, link.margins)
        for measure in range(first.shape[1]):
            if measure == 0 or (is_tied[first[:, measure]].any() and is_tied[second[:, measure]].any()):
                signs = np.repeat([1.0, -1.0], [len(first), len(second)])
                places = np.concatenate(link.numbers), np.concatenate([first[:, measure], second[:, measure]])
                yield sp.csr_array((signs, places), (link.size, columns.width))


def shared_keys(margins: list[Classes]) -> tuple[list[Ints], int]:
    """Number the keys of the columns that some margins all have. Give each class's number, and how many there are."""
    in_full = [set(margin.layout.class_columns) - set(margin.layout.named_labels) for margin in margins]
    shared = sorted(set.intersection(*in_full))
    numbers, keys = Keys.joined([margin.keys.select(shared) for margin in margins]).distinct()
    ends = np.cumsum([margin.keys.size for margin in margins])
    return np.split(narrow(numbers).copy(), ends[:-1]), keys.size
