"""A variance and a correction for each row of a swept table, from its series. `learning/cells.py` works these out."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.data.layout import Layout
from reconciliation.data.rows import RowInputs
from reconciliation.data.scanner import ClassedBatch, series_hashes
from reconciliation.model.objective.adjustment import Adjustment, ExplainedRow, RowTerms
from reconciliation.model.objective.class_weights import correction_in_words
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.plan import Plan

_NAMES = ("hashes", "figures", "classes", "correction")


class Cells(NamedTuple):
    """Those of one table. A row's variance, times the square of any `factor` column, is the product of two figures."""

    by_series: ByHash
    by_class: Floats  # of the first margin, since a longer period has a larger variance
    correction: float  # the share of its forecast that is added to each row


@dataclass(frozen=True, eq=False)
class CellWeights(Adjustment):
    """Does for a swept table what `ClassWeights` does for the others. Its variances replace the weighting's."""

    tables: Mapping[str, Cells]

    def declare(self, layout: Layout, inputs: RowInputs) -> RowInputs:
        if layout.table not in self.tables:
            return inputs
        return replace(inputs, columns=[*inputs.columns, *layout.series_columns])

    def apply_to_rows(self, layout: Layout, batch: ClassedBatch, rows: RowTerms) -> RowTerms:
        cells = self.tables.get(layout.table)
        if cells is None:
            return rows
        assert rows.factors is not None  # it joins the objective after the survey
        weights = cells.by_series.of(series_hashes(layout.series_columns, batch.columns), absent=1)
        weights *= cells.by_class[batch.classes].take(batch.local)
        np.reciprocal(weights, out=weights)
        if layout.measures.own_factor.columns:
            weights *= layout.measures.own_factor_by_row(rows.factors) ** 2
        offset = cells.correction * weights * rows.base if cells.correction else None
        importance = weights if rows.importance is None else rows.importance * weights
        return replace(rows, power=0, importance=importance, offset=offset)

    def reweighed_tables(self, replaced: Self | None) -> Collection[str]:
        return self.tables.keys()

    def explain(self, row: ExplainedRow) -> list[str]:
        return correction_in_words(row.own_variance * row.own_offset)

    def store(self) -> Stored:
        arrays: dict[str, Any] = {}
        for table, (by_series, by_class, correction) in self.tables.items():
            figures = by_series.hashes, by_series.figures, by_class, np.array(correction)
            arrays |= {f"cells/{table}/{name}": array for name, array in zip(_NAMES, figures)}
        return Stored(arrays={"learned": arrays})

    @classmethod
    def load(cls, plan: Plan, files: StoredFiles) -> Self | None:
        if not plan.weighs_classes:
            return None
        arrays, tables = files.arrays("learned"), {}
        for table in (table for table in plan.tables if f"cells/{table}/hashes" in arrays):
            hashes, figures, by_class, correction = (arrays[f"cells/{table}/{name}"] for name in _NAMES)
            tables[table] = Cells(ByHash(hashes, figures), by_class, float(correction))
        return cls(tables)
