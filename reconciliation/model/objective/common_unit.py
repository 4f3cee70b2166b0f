"""Under `square_root` and `learned`, a class's rows scale alike whatever unit each is stated in.

A tie pulls on a row in proportion to its factor. So 10 cases of 12 would change by twelve times the share of 120 single
units, unless their variance is divided by that factor.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Self

from reconciliation.data.layout import Layout
from reconciliation.data.scanner import ClassedBatch
from reconciliation.model.objective.adjustment import Adjustment, RowTerms
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.plan import Plan


@dataclass(frozen=True)
class CommonUnit(Adjustment):
    tables: Collection[str]  # whose own `factor` is a column

    @classmethod
    def of(cls, layouts: Iterable[Layout]) -> Self:
        """A swept or merged table has no classes to scale, and `CellWeights` take its factor in."""
        return cls(
            [layout.table for layout in layouts if layout.measures.own_factor.columns and not layout.stands_for_cells]
        )

    def apply_to_rows(self, layout: Layout, batch: ClassedBatch, rows: RowTerms) -> RowTerms:
        if layout.table not in self.tables:
            return rows
        assert rows.factors is not None  # it joins the objective after the survey
        factor = layout.measures.own_factor_by_row(rows.factors)
        return replace(rows, importance=factor if rows.importance is None else rows.importance * factor)

    def reweighed_tables(self, replaced: Self | None) -> Collection[str]:
        return () if replaced == self else self.tables

    def store(self) -> Stored:
        return Stored({table: {"is_in_common_unit": True} for table in self.tables})

    @classmethod
    def load(cls, plan: Plan, files: StoredFiles) -> Self | None:
        tables = files.setting("is_in_common_unit")
        return cls(list(tables)) if tables else None
