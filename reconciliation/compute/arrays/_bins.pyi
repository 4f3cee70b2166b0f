"""Declares the types of `_bins.pyx`, which says what each function does."""

from reconciliation.compute.arrays import Floats, Ints

NAME_WIDTH: int
RANK_WIDTH: int

class BinSums:
    lower: float | None
    upper: float | None
    def __init__(self, lower: float | None, upper: float | None, spans: bool) -> None: ...
    def __len__(self) -> int: ...
    def merge(self, keys: Ints, figures: list[Floats]) -> None: ...
    def export(self) -> tuple[Ints, list[Floats]]: ...
