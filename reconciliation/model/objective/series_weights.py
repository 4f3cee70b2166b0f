"""Within a class, the series that their team has missed most give way most. `learning/` measures that."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.data.layout import Layout
from reconciliation.data.rows import RowInputs
from reconciliation.data.scanner import ClassedBatch, series_hashes
from reconciliation.model.objective.adjustment import Adjustment, RowTerms
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.plan import Plan


@dataclass(frozen=True, eq=False)
class SeriesWeights(Adjustment):
    dispersion: Mapping[str, ByHash]  # by table and series: what its rows' variance is multiplied by

    def declare(self, layout: Layout, inputs: RowInputs) -> RowInputs:
        if layout.table not in self.dispersion:
            return inputs
        return replace(inputs, columns=[*inputs.columns, *layout.series_columns])

    def apply_to_rows(self, layout: Layout, batch: ClassedBatch, rows: RowTerms) -> RowTerms:
        if layout.table not in self.dispersion:
            return rows
        dispersion = self.dispersion[layout.table].of(series_hashes(layout.series_columns, batch.columns), absent=1)
        return replace(rows, importance=(1 if rows.importance is None else rows.importance) / dispersion)

    def reweighed_tables(self, replaced: Self | None) -> Collection[str]:
        return self.dispersion.keys()

    def store(self) -> Stored:
        arrays: dict[str, Any] = {}
        for table, by_series in self.dispersion.items():
            arrays[f"dispersion/{table}/hashes"] = by_series.hashes
            arrays[f"dispersion/{table}/figures"] = by_series.figures
        return Stored({table: {"is_by_series": True} for table in self.dispersion}, {"learned": arrays})

    @classmethod
    def load(cls, plan: Plan, files: StoredFiles) -> Self | None:
        if plan.weighting != "learned":
            return None
        arrays = files.arrays("learned")
        dispersion = {
            table: ByHash(arrays[f"dispersion/{table}/hashes"], arrays[f"dispersion/{table}/figures"])
            for table in plan.tables
            if f"dispersion/{table}/hashes" in arrays
        }
        return cls(dispersion)
