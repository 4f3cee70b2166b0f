from reconciliation.arrays import Floats, Ints
from reconciliation.arrays.rows import Rows

def class_totals(rows: Rows, owner: Ints, shadow_price: Floats) -> tuple[Floats, Floats]: ...
