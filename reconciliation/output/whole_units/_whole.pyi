"""Declares the types of `_whole.pyx`, which says what each function does."""

from typing import Any

from numpy.typing import NDArray

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays._rows import RowColumns

def round_down(
    rows: RowColumns, places: Ints, prices: Floats, local: Ints, classes: int, floors: Floats, fractions: Floats
) -> Floats: ...
def tally_rounding(
    rows: RowColumns, values: NDArray[Any], optimum: Floats, local: Ints, classes: int
) -> tuple[float, float, Floats]: ...

class Rounder:
    def __init__(
        self, series: Ints, owed: Floats, fractions: Floats, factors: Floats, errors: Floats, values: Floats
    ) -> None: ...
    def round_up(self, by_class: Ints, starts: Ints, ups: Floats, sums: Ints) -> None: ...
