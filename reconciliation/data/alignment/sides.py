"""What it takes to align a table with another."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from reconciliation.data.alignment.row_keys import RowKeys
from reconciliation.data.class_cache import classed_batches
from reconciliation.data.scanner import ClassedBatch, Scanner
from reconciliation.sources.parts import Part, PinnedTable
from reconciliation.storage import Location

Columns = Callable[[Part], Iterator[Sequence[NDArray[Any]]]]  # gives some columns, for each batch of a part


@dataclass(frozen=True, eq=False)
class Side:
    table: PinnedTable
    scanner: Scanner
    keys: RowKeys
    class_cache: Location | None
    types: Mapping[str, np.dtype[Any]]  # of the columns that it gives. A row without a partner gets NaN, or else false
    columns: Columns
    folder: Location  # for the columns that it is given

    def keyed_batches(self, part: Part) -> Iterator[ClassedBatch]:
        return classed_batches(self.scanner, self.class_cache, part, self.keys.columns)

    @property
    def schema(self) -> pa.Schema:
        return pa.schema(pa.field(key, pa.from_numpy_dtype(dtype), False) for key, dtype in self.types.items())
