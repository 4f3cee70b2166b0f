"""Declares the types of `_change.pyx`, which says what each function does."""

from reconciliation.compute.arrays import Floats, Ints

def make_change(
    starts: Ints,
    classes: Ints,
    sizes: Ints,
    wanted: Floats,
    totals: Floats,
    optimum: Floats,
    lowest: Floats,
    highest: Floats,
    series: Ints,
    series_errors: Floats,
) -> None: ...
