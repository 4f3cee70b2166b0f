"""Declares the types of `_sweep.pyx`, which says what each function does."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays._rows import RowColumns

class Sweeper:
    def __init__(
        self,
        files: Ints,
        buffers: Sequence[NDArray[Any]],
        offsets: Ints,
        rows: RowColumns,
        factors: Floats,
        keys: Ints,
        terms: Sequence[tuple[int, int]],
        row_starts: Ints,
        slot_starts: Ints,
    ) -> None: ...
    def sweep(
        self, first: int, stop: int, prices: Floats, sums: Floats, is_change: bool, smoothing: float, softness: float
    ) -> None: ...
