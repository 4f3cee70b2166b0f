"""Declares the types of `_survey.pyx`, which says what each function does."""

from typing import Any

from numpy.typing import NDArray

from reconciliation.compute.arrays import Floats, Hashes, Ints
from reconciliation.compute.arrays._bins import BinSums
from reconciliation.compute.arrays._rows import RowColumns

def are_sound(rows: RowColumns, magnitude: float) -> bool: ...
def add_coarse(bins: BinSums, rows: RowColumns, local: Ints, classes: Ints) -> None: ...
def label_ranges(local: Ints, classes: int, values: Ints) -> tuple[Ints, Ints, bool]: ...
def group_figures(
    groups: Ints, size: int, values: NDArray[Any], members: Ints
) -> tuple[Floats, Floats, Ints, Hashes]: ...
def add_whole_classes(rows: RowColumns, owner: Ints, sums: Floats) -> None: ...
