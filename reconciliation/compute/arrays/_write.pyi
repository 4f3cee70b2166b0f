"""Declares the types of `_write.pyx`, which says what each function does."""

from typing import Any

from numpy.typing import NDArray

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays._rows import RowColumns

def fill_values(rows: RowColumns, local: Ints, shadow_price: Floats, values: NDArray[Any]) -> None: ...
