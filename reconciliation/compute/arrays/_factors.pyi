"""Declares the types of `_factors.pyx`, which says what each function does."""

from typing import Any

from numpy.typing import NDArray

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays._rows import RowColumns

CELLS: int

def row_prices(owner: Ints, factors: Floats, by_class: Floats, prices: Floats) -> None: ...
def measure_sums(
    rows: RowColumns, values: NDArray[Any], owner: Ints, factor: Floats, classes: int, so_far: Floats | None = None
) -> Floats: ...
def unbounded_sums(
    rows: RowColumns, owner: Ints, factors: Floats, classes: int, so_far: Floats | None = None
) -> Floats: ...

class Prober:
    def __init__(
        self, rows: RowColumns, owner: Ints, factors: Floats, reference: Floats, radius: Floats, chosen: Flags
    ) -> None: ...
    def sampled_margins(self, every: int) -> Floats: ...
    def summarise(self, limit: float) -> tuple[Floats, Floats, Ints, Floats]: ...
    def stopped(self, limit: float) -> tuple[Ints, Floats]: ...
