"""The columns that follow from a row's reconciled value: its quantiles, and the team's own band."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.data.layout import Layout
from reconciliation.data.rows import numbers
from reconciliation.data.scanner import series_hashes
from reconciliation.model.model import Constraints
from reconciliation.output.intervals import Intervals
from reconciliation.sources.parts import Batch


@dataclass(frozen=True)
class Quantiles:
    layout: Layout
    intervals: Intervals
    stretch: Floats
    spread: ByHash | None

    @staticmethod
    def of(constraints: Constraints, table: str) -> "Quantiles | None":
        learned = constraints.learned
        if learned is None or table not in learned.intervals:
            return None
        layout = constraints.layouts[table]
        return Quantiles(layout, learned.intervals[table], learned.stretch[table], learned.spread.get(table))

    def beside(self, values: Floats, batch: Batch, rows: RowColumns, local: Ints, classes: Ints) -> Floats:
        """The values, and then a row for each quantile."""
        spread = self.stretch[classes].take(local, out=batch_array(len(local), np.float64), mode="clip")
        if self.spread:
            spread *= self.spread.of(series_hashes(self.layout.series_columns, batch), absent=1)
        return self.intervals.around(values, spread, rows.lower, rows.upper, self.layout.is_whole)


def moved_band(layout: Layout, batch: Batch, values: Floats) -> Batch:
    """In proportion with the value. Where that would turn it round, or the base is zero, it moves as far instead."""
    if not layout.band:
        return {}
    base, found = numbers(batch[layout.value]), {}
    scales = (base != 0) & (np.sign(base) * values >= 0)
    ratio, shift = np.divide(values, base, out=np.ones(len(base)), where=scales), np.where(scales, 0, values - base)
    for key in layout.band:
        moved = (numbers(batch[key]) * ratio + shift).astype(values.dtype)
        found[key] = pa.array(moved, mask=np.isnan(moved))
    return found
