"""What each row of a period that has begun has sold already. No quantile lies below that."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.actuals.row_keys import RowHasher
from reconciliation.data.layout import Layout
from reconciliation.model.rows import RowBatch


@dataclass(frozen=True, eq=False)
class SalesFloor:
    """That of one table."""

    has_begun: Flags  # by class
    classes: Keys  # as the rows are hashed with them
    sold: ByHash

    def lower_bounds(self, layout: Layout, batch: RowBatch) -> Floats:
        """Raise each row's lower bound to its sales, unless it may be negative: then returns can still come."""
        lower = np.array(np.broadcast_to(batch.numbers.lower, len(batch.local)), np.float64)
        rows = np.flatnonzero(self.has_begun[batch.classes][batch.local] & (lower >= 0))
        if len(rows):
            hasher = RowHasher(layout.series_columns, self.classes.columns)
            labels = {key: batch.columns[key].take(rows) for key in hasher.by_row}
            sold = self.sold.of(hasher.hashes(labels, batch.classes[batch.local[rows]]), absent=0)
            unit = layout.measures.own_factor_by_row(batch.factors)[rows]
            lower[rows] = np.maximum(lower[rows], sold / unit)
        return np.minimum(lower, batch.numbers.upper)

    def to_arrays(self) -> dict[str, Any]:
        sold = {"hashes": self.sold.hashes, "figures": self.sold.figures}
        return {"has_begun": self.has_begun, "classes": self.classes.packed(), **sold}

    @staticmethod
    def from_arrays(arrays: Mapping[str, Any]) -> "SalesFloor":
        sold = ByHash(arrays["hashes"], arrays["figures"])
        return SalesFloor(arrays["has_begun"], Keys.unpacked(arrays["classes"]), sold)
