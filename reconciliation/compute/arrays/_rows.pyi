"""Declares the types of `_rows.pyx`, which says what each function does."""

from typing import Any

from numpy.typing import NDArray

from reconciliation.compute.arrays import Flags, Floats

class RowColumns:
    size: int
    lower: Floats | float
    upper: Floats | float
    def __init__(
        self,
        base: NDArray[Any],
        lower: Floats | float,
        upper: Floats | float,
        power: int = 0,
        epsilon: float = 0,
        importance: Floats | None = None,
        held: Flags | None = None,
    ) -> None: ...
    def arguments(self) -> list[Any]: ...
    def base_and_variance(self) -> tuple[Floats, Floats]: ...
