"""`lower` and `upper`: a number for a whole table, a column with one for each row, or none."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.data.layout import Layout
from reconciliation.data.rows import RowInputs, numbers
from reconciliation.data.scanner import ClassedBatch
from reconciliation.model.objective.adjustment import Adjustment, ExplainedRow, RowTerms, setting_by_table
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.plan import Plan
from reconciliation.text import amount

Setting = float | str | None


@dataclass(frozen=True)
class Bounds(Adjustment):
    lower: Mapping[str, Setting]  # by table
    upper: Mapping[str, Setting]

    @classmethod
    def of(cls, plan: Plan) -> Self:
        return cls(setting_by_table(plan, "lower"), setting_by_table(plan, "upper"))

    def declare(self, layout: Layout, inputs: RowInputs) -> RowInputs:
        lower, upper = self.lower[layout.table], self.upper[layout.table]
        columns = [setting for setting in (lower, upper) if isinstance(setting, str)]
        return replace(
            inputs, columns=[*inputs.columns, *columns], lower=_shared(lower, -np.inf), upper=_shared(upper, np.inf)
        )

    def apply_to_rows(self, layout: Layout, batch: ClassedBatch, rows: RowTerms) -> RowTerms:
        lower = _bound(self.lower[layout.table], batch, unset=-np.inf, empty_cell=0.0)
        upper = _bound(self.upper[layout.table], batch, unset=np.inf, empty_cell=np.inf)
        return replace(rows, lower=lower, upper=upper)

    def explain(self, row: ExplainedRow) -> list[str]:
        if row.unbounded_value < row.lower:
            name, bound = "lower", row.lower
        elif row.unbounded_value > row.upper:
            name, bound = "upper", row.upper
        else:
            return []
        return [
            f"It stopped at its {name} bound, {amount(bound)}, and would have gone to {amount(row.unbounded_value)}."
        ]

    def store(self) -> Stored:
        return Stored({table: {"lower": self.lower[table], "upper": self.upper[table]} for table in self.lower})

    @classmethod
    def load(cls, plan: Plan, files: StoredFiles) -> Self:
        return cls(files.setting("lower"), files.setting("upper"))


def _shared(setting: Setting, unset: float) -> float | None:
    if isinstance(setting, str):
        return None
    return unset if setting is None else setting


def _bound(setting: Setting, batch: ClassedBatch, unset: float, empty_cell: float) -> Floats | float:
    if isinstance(setting, str):
        bounds = numbers(batch.columns[setting])
        return np.where(np.isnan(bounds), empty_cell, bounds)
    return unset if setting is None else setting
