from reconciliation.arrays import Floats, Ints

def add_to_groups(totals: Floats, groups: Ints, values: Floats) -> None: ...
def add_products(totals: Floats, groups: Ints, values: Floats, places: Ints, factors: Floats) -> None: ...
def row_sums(starts: Ints, columns: Ints, entries: Floats, values: Floats) -> tuple[Floats, Floats]: ...
def place_entries(
    next_place: Ints,
    rows: Ints,
    own_columns: Ints,
    first_column: int,
    own_entries: Floats,
    columns: Ints,
    entries: Floats,
) -> None: ...
