"""Declares the types of `_diffusion.pyx`, which says what each function does."""

from typing import Any

from numpy.typing import NDArray

from reconciliation.compute.arrays import Floats, Ints

class Diffuser:
    tickets: NDArray[Any]
    spare_rows: Ints
    spare_classes: Ints
    spare_factors: Floats
    def __init__(self, margins: int, spares: int, weights: Floats) -> None: ...
    def sums(self) -> Floats: ...
    def add(
        self,
        floors: Floats,
        rests: NDArray[Any],
        classes: Ints,
        factors: Floats,
        series: Ints,
        owed: Floats,
        ups: Ints,
        first_row: int,
    ) -> None: ...
