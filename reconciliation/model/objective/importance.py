"""`importance`: a number for a whole table, or a column with one for each row. It divides the variance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from reconciliation.compute.arrays import scaled
from reconciliation.data.layout import Layout
from reconciliation.data.rows import RowInputs, numbers
from reconciliation.data.scanner import ClassedBatch
from reconciliation.model.columns import Columns
from reconciliation.model.objective.adjustment import Adjustment, ClassTerms, RowTerms, setting_by_table
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.plan import Plan


@dataclass(frozen=True)
class Importance(Adjustment):
    settings: Mapping[str, Any]  # by table: a number, or a column's key

    @classmethod
    def of(cls, plan: Plan) -> Self:
        return cls(setting_by_table(plan, "importance"))

    @property
    def by_table(self) -> dict[str, float]:
        """Each table's importance as a whole, which is 1 if its rows have their own."""
        return {table: 1.0 if isinstance(given, str) else given for table, given in self.settings.items()}

    def declare(self, layout: Layout, inputs: RowInputs) -> RowInputs:
        column = self.settings[layout.table]
        if not isinstance(column, str):
            return inputs
        positive_columns = {**inputs.positive_columns, "importance": column}
        return replace(inputs, columns=[*inputs.columns, column], positive_columns=positive_columns)

    def apply_to_rows(self, layout: Layout, batch: ClassedBatch, rows: RowTerms) -> RowTerms:
        column = self.settings[layout.table]
        return replace(rows, importance=numbers(batch.columns[column])) if isinstance(column, str) else rows

    def apply_to_classes(self, columns: Columns, classes: ClassTerms) -> ClassTerms:
        return replace(classes, importance=scaled(classes.importance, columns.repeated(self.by_table)))

    def store(self) -> Stored:
        return Stored({table: {"importance": given} for table, given in self.settings.items()})

    @classmethod
    def load(cls, plan: Plan, files: StoredFiles) -> Self:
        return cls(files.setting("importance"))
