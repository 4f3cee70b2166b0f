"""Declares the types of `_intervals.pyx`, which says what each function does."""

from reconciliation.compute.arrays import Floats

def fill_quantiles(
    values: Floats,
    scale: Floats,
    lower: Floats,
    upper: Floats,
    floor: float,
    knots: Floats,
    distances: Floats,
    quantiles: Floats,
) -> None: ...
