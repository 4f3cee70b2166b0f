from reconciliation.arrays import Ints
from reconciliation.arrays._bins import BinSums
from reconciliation.arrays._rows import RowColumns
from reconciliation.arrays.windows import Cuts

def add_fine(bins: BinSums, rows: RowColumns, local: Ints, classes: Ints, cuts: Cuts) -> None: ...
