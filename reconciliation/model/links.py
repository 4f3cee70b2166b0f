"""The sums that two margins of a swept table have in common, since they are of the same rows.

In each week, the classes by store and week add up to the same as those by SKU and week. No constraint need say so. But
such *links* tell which classes depend on each other, and let the solver estimate the sweeps from the margins alone.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.keys import Keys, narrow
from reconciliation.data.classes import Classes


class Link(NamedTuple):
    margins: tuple[str, str]
    numbers: tuple[Ints, Ints]  # for each class of either margin, that of its key
    size: int  # how many keys there are


def links_of(table: Classes) -> Iterator[Link]:
    for first, second in combinations(table.margins, 2):
        (first_numbers, second_numbers), size = shared_keys([first, second])
        yield Link((first.layout.name, second.layout.name), (first_numbers, second_numbers), size)


def shared_keys(margins: list[Classes]) -> tuple[list[Ints], int]:
    """Number the keys of the columns that some margins all have. Give each class's number, and how many there are."""
    in_full = [set(margin.layout.class_columns) - set(margin.layout.named_labels) for margin in margins]
    shared = sorted(set.intersection(*in_full))
    numbers, keys = Keys.joined([margin.keys.select(shared) for margin in margins]).distinct()
    ends = np.cumsum([margin.keys.size for margin in margins])
    return np.split(narrow(numbers).copy(), ends[:-1]), keys.size
