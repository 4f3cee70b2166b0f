"""The one form of constraint: lower ≤ Σ terms + constant ≤ upper, for each key of a named set.

"SKUs add up to their group, each month" has the terms +sku and −group, and equals 0. If March has begun, the sales so
far are its constant. "Kites sell at most 400" has one key, one term, and only an upper end.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints, scaled
from reconciliation.compute.arrays._sparse import add_products
from reconciliation.compute.arrays.keys import Keys, narrow
from reconciliation.data.layout import Layout, margin_name
from reconciliation.data.measures import Factor
from reconciliation.model.constraints.blocks import Block, Ends


class Term(NamedTuple):
    """Some classes of one table, each with the key that it counts toward.

    A share is the part of a class's period that lies in the key's: 3/7 for a week with three days in March. A factor
    converts the table's unit, and has the term's sign. B's entries are their product.
    """

    table: str
    classes: Ints
    numbers: Ints  # of the keys
    shares: Floats
    factor: Factor = Factor()
    margin: int = 0  # whose classes these are, if the table is swept

    @staticmethod
    def of(layout: Layout, classes: Ints, numbers: Ints, shares: Floats, factor: Factor) -> "Term":
        return Term(layout.table, classes, numbers, shares, factor, layout.margin)

    @property
    def margin_name(self) -> str:
        return margin_name(self.table, self.margin)

    @property
    def measure(self) -> str:
        return self.factor.measure(self.margin_name)

    @property
    def entries(self) -> Floats:
        """The entries of B, in the columns of the term's measure."""
        return self.shares if self.factor.number == 1 else scaled(self.shares, self.factor.number)

    def take(self, chosen: Flags) -> "Term":
        return self._replace(classes=self.classes[chosen], numbers=self.numbers[chosen], shares=self.shares[chosen])

    def totals(self, by_measure: Mapping[str, Floats], keys: int) -> Floats:
        """Sum the classes' totals by key."""
        totals = np.zeros(keys)
        add_products(totals, narrow(self.numbers), by_measure[self.measure], narrow(self.classes), self.entries)
        return totals


class ConstraintSet(Protocol):
    """One constraint for each of some keys. Assembly and validation see nothing else of any kind."""

    @property
    def ends(self) -> Ends: ...

    def terms(self) -> Sequence[Term]:
        """Give the terms, with `classes` and `numbers` as 32-bit integers."""

    def constant(self) -> Floats:
        """Give the constant of each key. Its length is the number of constraints."""

    def keys(self) -> Keys:
        """Give the keys, with their columns as users spell them."""

    def block(self, totals: Mapping[str, Floats]) -> Block:
        """Describe the set for the release, given the teams' totals. Assembly fills in its place in B."""


def disagreement(first: Floats, second: Floats) -> float:
    """Add up the differences of two sides key by key, as a share of their mean volume."""
    volume = (abs(first).sum() + abs(second).sum()) / 2
    return abs(first - second).sum() / (volume or 1)
