from reconciliation.arrays import Floats

def fill_quantiles(
    values: Floats, spread: Floats, floor: float, knots: Floats, distances: Floats, found: Floats
) -> None: ...
