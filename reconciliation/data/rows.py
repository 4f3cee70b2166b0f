"""A batch's number columns, as the kernels take them."""

from typing import Any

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
    """A column as float64, with NaN for an empty cell."""
    return floats(column).astype(np.float64, copy=False)


def floats(column: pa.Array) -> NDArray[Any]:
    """The same, but a column of float32 stays as it is."""
    if column.type not in (pa.float32(), pa.float64()) or column.null_count:
        column = column.cast(pa.float64(), safe=False).fill_null(np.nan)
    return column.to_numpy()


def shared_bounds(layout: Layout) -> tuple[float | None, float | None]:
    """The lower and upper bound of all rows, or None for one that a column gives."""
    lower, upper = -np.inf if layout.lower is None else layout.lower, np.inf if layout.upper is None else layout.upper
    return None if isinstance(lower, str) else lower, None if isinstance(upper, str) else upper


def _bound_column(column: pa.Array, empty: float) -> Floats:
    values = numbers(column)
    return np.where(np.isnan(values), empty, values)


def _held_rows(layout: Layout, batch: Batch) -> Flags | None:
    if isinstance(layout.fixed, bool):
        return np.ones(len(batch[layout.value]), bool) if layout.fixed else None
    column = batch[layout.fixed]
    if not pa.types.is_boolean(column.type):
        plain = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        column = sheets.typed_flags(layout.table, layout.names[layout.fixed], plain)
    return column.fill_null(False).to_numpy(zero_copy_only=False)


def row_columns(
    layout: Layout, batch: Batch, is_spread: Flags | None = None, dispersion: Floats | None = None
) -> RowColumns:
    """`is_spread` marks the rows that have no opinion, and `dispersion` multiplies the others' variance."""
    importance = numbers(batch[layout.importance]) if isinstance(layout.importance, str) else None
    if dispersion is not None:
        importance = (1 if importance is None else importance) / dispersion
    lower, upper = shared_bounds(layout)
    held = _held_rows(layout, batch)
    columns = RowColumns(
        floats(batch[layout.value]),
        _bound_column(batch[str(layout.lower)], 0.0) if lower is None else lower,
        _bound_column(batch[str(layout.upper)], np.inf) if upper is None else upper,
        layout.power,
        layout.epsilon,
        importance,
        held,
    )
    if is_spread is None:
        return columns
    base, variance = columns.base_and_variance()
    variance[is_spread if held is None else is_spread & ~held] = layout.spread_variance
    weights = 1 / np.where(variance > 0, variance, 1)
    return RowColumns(base, columns.lower, columns.upper, 0, 0.0, weights, variance == 0)


def as_rows(columns: RowColumns) -> Rows:
    return Rows(*columns.base_and_variance(), columns.lower, columns.upper)
