"""The columns that follow from a row's reconciled value: its quantiles, and the team's own band."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from reconciliation.arrays import Floats, Ints
from reconciliation.arrays._rows import RowColumns
from reconciliation.arrays.intervals import Intervals
from reconciliation.constraints.layout import Layout
from reconciliation.constraints.learned import BySeries
from reconciliation.constraints.model import Constraints
from reconciliation.passes.numbers import numbers
from reconciliation.passes.scanner import series_hashes
from reconciliation.tables.source import Batch


@dataclass(frozen=True)
class Quantiles:
    layout: Layout
    intervals: Intervals
    stretch: Floats
    spread: BySeries | None

    @staticmethod
    def of(constraints: Constraints, table: str) -> "Quantiles | None":
        learned = constraints.learned
        if learned is None or table not in learned.intervals:
            return None
        layout = constraints.layouts[table]
        return Quantiles(layout, learned.intervals[table], learned.stretch[table], learned.spread.get(table))

    def columns(self, batch: Batch, rows: RowColumns, owner: Ints, values: Floats) -> dict[str, Floats]:
        """By name, in the type of the values."""
        spread = self.stretch[owner] * (
            self.spread.of(series_hashes(self.layout.series_columns, batch)) if self.spread else 1
        )
        found, lower, upper = self.intervals.around(values.astype(np.float64), spread), rows.lower, rows.upper
        if self.layout.is_whole:
            found, lower, upper = found.round(), np.ceil(lower), np.floor(upper)
        return dict(
            zip(self.layout.quantile_names, found.clip(lower, upper, out=found).astype(values.dtype, copy=False))
        )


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
