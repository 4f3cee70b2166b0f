"""Declares the types of `_paths.pyx`, which says what each function does."""

from reconciliation.compute.arrays import Floats, Ints

class Paths:
    def __init__(
        self,
        heads: Ints,
        tails: Ints,
        flows: Floats,
        balances: Floats,
        starts: Ints,
        sums: Ints,
        weights: Floats,
        errors: Floats,
    ) -> None: ...
    def balance(self, lowest: Floats, highest: Floats, least: Floats, most: Floats) -> None: ...
