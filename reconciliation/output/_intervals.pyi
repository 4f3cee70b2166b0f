from reconciliation.compute.arrays import Floats

def fill_quantiles(
    values: Floats,
    spread: Floats,
    lower: Floats,
    upper: Floats,
    is_whole: bool,
    floor: float,
    knots: Floats,
    distances: Floats,
    found: Floats,
) -> None: ...
