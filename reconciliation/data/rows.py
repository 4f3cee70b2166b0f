"""A batch's number columns, as the kernels take them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.compute.arrays.rows import Rows
from reconciliation.data.layout import Layout
from reconciliation.sources import sheets
from reconciliation.sources.parts import Batch


def numbers(column: pa.Array) -> Floats:
    """Read a column as float64, with NaN for an empty cell."""
    return floats(column).astype(np.float64, copy=False)


def floats(column: pa.Array) -> NDArray[Any]:
    """Read a column as `numbers` does, but leave one of float32 as it is."""
    if column.type not in (pa.float32(), pa.float64()) or column.null_count:
        column = column.cast(pa.float64(), safe=False).fill_null(np.nan)
    return column.to_numpy()


def flags(layout: Layout, batch: Batch, key: str) -> Flags:
    """Read a column of yes and no, however it spells them. An empty cell is a no."""
    column = batch[key]
    if not pa.types.is_boolean(column.type):
        plain = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        column = sheets.typed_flags(layout.table, layout.names[key], plain)
    return column.fill_null(False).to_numpy(zero_copy_only=False)


def as_rows(columns: RowColumns) -> Rows:
    """Work out each row's variance, which the kernels do only as they go."""
    return Rows(*columns.base_and_variance(), columns.lower, columns.upper)


@dataclass(frozen=True)
class RowInputs:
    """What is known of a table's numbers before any row is read."""

    columns: Sequence[str]  # that they come from
    positive_columns: Mapping[str, str] = field(default_factory=dict)  # those that must be above zero, by setting
    lower: float | None = -np.inf  # the bound that all rows share, or None if each has its own
    upper: float | None = np.inf
    flag_columns: Sequence[str] = ()  # those of `columns` that hold yes and no


class Weigher(Protocol):
    """Gives rows their variance and their bounds. The survey needs those to sum the rows into bins."""

    def row_inputs(self, layout: Layout) -> RowInputs: ...

    def weigh_unclassed(self, layout: Layout, batch: Batch) -> RowColumns: ...


class Unweighted:
    """The `Weigher` of rows that are only summed, as the actuals are."""

    def row_inputs(self, layout: Layout) -> RowInputs:
        return RowInputs([layout.value])

    def weigh_unclassed(self, layout: Layout, batch: Batch) -> RowColumns:
        return RowColumns(floats(batch[layout.value]), -np.inf, np.inf, 0, 0.0, None, None)
