"""Declares the types of `_validate.pyx`, which says what each function does."""

from typing import Any

from numpy.typing import NDArray

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays._rows import RowColumns

SUMS: tuple[str, ...]
CLASS_SUMS: tuple[str, ...]
MOVER_KINDS: tuple[str, ...]
MOVERS: int

def tally_excess(
    rows: RowColumns, values: Floats, local: Ints, places: Ints, prices: Floats, classes: int, is_float32: bool
) -> tuple[float, Floats]: ...
def tally_rows(
    rows: RowColumns,
    values: NDArray[Any],
    local: Ints,
    places: Ints,
    prices: Floats,
    class_series: Ints,
    labels: list[Ints],
    is_float32: bool,
    small: float,
    to_beat: Floats,
) -> tuple[Floats, Floats, list[list[tuple[int, float, float, float]]]]: ...
