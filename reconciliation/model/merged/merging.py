"""All that a model knows of its merged tables."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.data.alignment.row_keys import RowKeys
from reconciliation.data.classes import Classes
from reconciliation.data.layout import Layout
from reconciliation.model.columns import Columns
from reconciliation.model.merged.classes import MergedClasses
from reconciliation.model.merged.rows import Member, MergedReader
from reconciliation.model.merged.spelling import SeriesSpelling
from reconciliation.model.objective.objective import Objective
from reconciliation.model.stored import Stored, StoredFiles

_FILE = "merged/classes"


@dataclass(frozen=True, eq=False)
class Merging:
    classes: MergedClasses
    spelling: SeriesSpelling

    def reader(
        self, table: str, tables: Mapping[str, Classes], objective: Objective, importance: Floats
    ) -> MergedReader:
        """`importance` goes by column of B, and is the same throughout a merged table."""
        columns, leads, members = self.classes.columns, self.classes.leads_of(table), []
        for name in tables[table].layout.merged:
            classes = np.arange(len(leads)) if name == table else self.classes.classes_in(name, leads)
            members.append(Member(tables[name].layout, float(importance[columns[name].start]), classes))
        is_zero = self.classes.is_zero[columns[table]]
        return MergedReader(tables[table].scanner, objective, members, is_zero, self.spelling)

    def row_keys(self, layout: Layout) -> RowKeys:
        """Give keys that are the same for just those rows that are merged."""
        return self.spelling.row_keys(layout, self.classes.leads_of(layout.table))

    def store(self) -> Stored:
        return replace(
            self.spelling.store(), arrays={_FILE: {"lead": self.classes.lead, "is_zero": self.classes.is_zero}}
        )

    @staticmethod
    def load(files: StoredFiles, columns: Columns) -> "Merging":
        arrays = files.arrays(_FILE)
        return Merging(MergedClasses(columns, arrays["lead"], arrays["is_zero"]), SeriesSpelling.load(files))
