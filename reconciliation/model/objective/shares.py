"""`shares: true`: a table that gives only the mix. The other tables settle the level.

Say three customers have the shares 0.2, 0.3 and 0.5, and another table has 1,000 for all of them. They take 200, 300
and 500, and the 1,000 stays.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from reconciliation.compute.arrays import Floats, sums
from reconciliation.data.layout import Layout
from reconciliation.data.scanner import ClassedBatch
from reconciliation.data.survey import Survey
from reconciliation.model.columns import Columns
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.objective.adjustment import Adjustment, ClassTerms, ExplainedRow, RowTerms
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.plan import Plan


@dataclass(frozen=True)
class Shares(Adjustment):
    """The rows follow the other tables. Only `proportional` variances keep a mix, so they have those in any plan."""

    counted: Mapping[str, Floats]  # by table and class: with what share it counts in its ties

    @property
    def tables(self) -> list[str]:
        return list(self.counted)

    @classmethod
    def of(cls, plan: Plan) -> Self:
        return cls({table: np.ones(1) for table in plan.tables_of_shares})

    @classmethod
    def in_ties(cls, plan: Plan, ties: Sequence[Tie], surveys: Mapping[str, Survey]) -> Self:
        """A week with 4 days in a tied month feels 4/7 of the pull. With that importance it still scales alike."""
        counted = {table: np.zeros(surveys[table].keys.size) for table in plan.tables_of_shares}
        for tie in ties:
            for term in (term for term in tie.sides if term.table in counted):
                by_class = sums(term.classes, term.shares * tie.tied[term.numbers], len(counted[term.table]))
                np.maximum(counted[term.table], by_class, out=counted[term.table])
        return cls({table: np.where(by_class > 0, by_class, 1) for table, by_class in counted.items()})

    def apply_to_rows(self, layout: Layout, batch: ClassedBatch, rows: RowTerms) -> RowTerms:
        return replace(rows, power=1, epsilon=0.0) if layout.table in self.tables else rows

    def apply_to_classes(self, columns: Columns, classes: ClassTerms) -> ClassTerms:
        if not self.tables:
            return classes
        importance, follows = classes.importance.copy(), classes.follows.copy()
        for table, counted in self.counted.items():
            importance[columns.numbers(table)] = counted[:, None]
            follows[columns.numbers(table)] = True
        return replace(classes, importance=importance, follows=follows)

    def explain(self, row: ExplainedRow) -> list[str]:
        return ["Its base is only a share: the other tables settle the level."] if row.table in self.tables else []

    def explain_conflict(self) -> list[str]:
        return [f"A share of zero in {table} stays zero." for table in self.tables]

    def store(self) -> Stored:
        return Stored(arrays={"matrix": {f"shares {table}": counted for table, counted in self.counted.items()}})

    @classmethod
    def load(cls, plan: Plan, files: StoredFiles) -> Self:
        return cls({table: files.arrays("matrix")[f"shares {table}"] for table in plan.tables_of_shares})


def with_shares_noted(plan: Plan, blocks: Sequence[Block]) -> list[Block]:
    """Tell the readers of a release which sides are no quantities."""
    return [
        block.model_copy(
            update={"shares_of": [table for table in (*block.tables, *block.filled_from) if plan.tables[table].shares]}
        )
        for block in blocks
    ]
