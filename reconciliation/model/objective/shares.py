"""`shares: true`: a table that gives only the mix. The other tables settle the level.

Say three customers have the shares 0.2, 0.3 and 0.5, and another table has 1,000 for all of them. They take 200, 300
and 500, and the 1,000 stays.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from reconciliation.data.layout import Layout
from reconciliation.data.scanner import ClassedBatch
from reconciliation.model.columns import Columns
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.objective.adjustment import Adjustment, ClassTerms, ExplainedRow, RowTerms
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.plan import Plan


@dataclass(frozen=True)
class Shares(Adjustment):
    """The rows follow the other tables. Only `proportional` variances keep a mix, so they have those in any plan."""

    tables: Sequence[str]

    @classmethod
    def of(cls, plan: Plan) -> Self:
        return cls(plan.tables_of_shares)

    def apply_to_rows(self, layout: Layout, batch: ClassedBatch, rows: RowTerms) -> RowTerms:
        return replace(rows, power=1, epsilon=0.0) if layout.table in self.tables else rows

    def apply_to_classes(self, columns: Columns, classes: ClassTerms) -> ClassTerms:
        if not self.tables:
            return classes
        is_share = np.zeros(columns.width, bool)
        for table in self.tables:
            is_share[columns.numbers(table)] = True
        return replace(
            classes, importance=np.where(is_share, 1, classes.importance), follows=classes.follows | is_share
        )

    def explain(self, row: ExplainedRow) -> list[str]:
        return ["Its base is only a share: the other tables settle the level."] if row.table in self.tables else []

    def explain_conflict(self) -> list[str]:
        return [f"A share of zero in {table} stays zero." for table in self.tables]

    def store(self) -> Stored:
        return Stored({table: {"shares": True} for table in self.tables})

    @classmethod
    def load(cls, plan: Plan, files: StoredFiles) -> Self:
        return cls(list(files.setting("shares")))


def with_shares_noted(plan: Plan, blocks: Sequence[Block]) -> list[Block]:
    """Tell the readers of a release which sides are no quantities."""
    return [
        block.model_copy(update={"shares_of": [table for table in block.tables if plan.tables[table].shares]})
        for block in blocks
    ]
