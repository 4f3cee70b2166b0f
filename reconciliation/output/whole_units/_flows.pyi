"""Declares the types of `_flows.pyx`, which says what each function does."""

from reconciliation.compute.arrays import Floats, Ints

class Flow:
    def __init__(
        self,
        heads: Ints,
        tails: Ints,
        fractions: Floats,
        nodes: int,
        starts: Ints,
        sums: Ints,
        weights: Floats,
        errors: Floats,
    ) -> None: ...
    def round(self) -> None: ...
