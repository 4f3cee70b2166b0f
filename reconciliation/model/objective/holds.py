"""`fixed`: rows that keep the team's forecast, either a whole table or those that a column flags."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from reconciliation.data.layout import Layout
from reconciliation.data.rows import RowInputs, flags
from reconciliation.data.scanner import ClassedBatch
from reconciliation.model.objective.adjustment import Adjustment, ExplainedRow, RowTerms, setting_by_table
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.plan import Plan


@dataclass(frozen=True)
class Holds(Adjustment):
    settings: Mapping[str, Any]  # by table: true, false, or a column's key

    @classmethod
    def of(cls, plan: Plan) -> Self:
        return cls(setting_by_table(plan, "fixed"))

    def declare(self, layout: Layout, inputs: RowInputs) -> RowInputs:
        column = self.settings[layout.table]
        if not isinstance(column, str):
            return inputs
        return replace(inputs, columns=[*inputs.columns, column], flag_columns=[*inputs.flag_columns, column])

    def apply_to_rows(self, layout: Layout, batch: ClassedBatch, rows: RowTerms) -> RowTerms:
        setting = self.settings[layout.table]
        if isinstance(setting, str):
            return replace(rows, held=flags(layout, batch.columns, setting))
        return replace(rows, held=np.ones(len(rows.base), bool)) if setting else rows

    def explain(self, row: ExplainedRow) -> list[str]:
        if row.own_variance == 0:
            return ["It is held, by `fixed` or as a zero under this weighting, so no tie can move it."]
        return []

    def store(self) -> Stored:
        return Stored({table: {"fixed": setting} for table, setting in self.settings.items()})

    @classmethod
    def load(cls, plan: Plan, files: StoredFiles) -> Self:
        return cls(files.setting("fixed"))
