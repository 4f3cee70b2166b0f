"""What every adjustment of the objective can do: apply, explain and store itself."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.data.layout import Layout
from reconciliation.data.rows import RowInputs
from reconciliation.data.scanner import ClassedBatch
from reconciliation.model.columns import Columns
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.plan import Plan


@dataclass(frozen=True, eq=False)
class RowTerms:
    """A batch's rows, part of the way down the list. A row's own variance is (|base| + epsilon)^power / importance."""

    base: Floats
    factors: Floats | None  # by further measure and row; the survey has not read them yet
    lower: Floats | float = -np.inf
    upper: Floats | float = np.inf
    power: int = 0
    epsilon: float = 0.0
    importance: Floats | None = None  # None stands for 1
    held: Flags | None = None  # the rows whose variance is zero instead
    offset: Floats | None = None  # as in `ClassTerms`, for the rows of a swept table

    def for_kernels(self) -> RowColumns:
        return RowColumns(self.base, self.lower, self.upper, self.power, self.epsilon, self.importance, self.held)


@dataclass(frozen=True, eq=False)
class ClassTerms:
    """What all rows of a class share, by column of B. It is kept out of the rows, so one summary serves any values.

    A row takes the value clip(base − own variance × (shadow price / importance − offset), lower, upper).
    """

    importance: Floats
    offset: Floats
    correction: Floats  # the size of what the offset adds to the class's total
    follows: Flags  # such a class takes what the others settle on. Its variances only divide that among the followers


@dataclass(frozen=True, eq=False)
class ExplainedRow:
    """One row under the whole objective."""

    table: str
    columns: Ints  # of its class in B, one for each measure
    factors: Floats  # likewise, with 1 for the table's own
    own_variance: float
    own_offset: float  # beside that of its class
    lower: float
    upper: float
    unbounded_value: float  # where it would have gone without bounds


class Adjustment:
    """One step on the way from a team's forecast to a row's centre, variance and bounds. By default it does nothing."""

    def declare(self, layout: Layout, inputs: RowInputs) -> RowInputs:
        """Add what a pass must know before it reads the table, such as the columns that this needs."""
        return inputs

    def apply_to_rows(self, layout: Layout, batch: ClassedBatch, rows: RowTerms) -> RowTerms:
        """Adjust a batch. During the survey, which is what finds the classes, the batch has none yet."""
        return rows

    def apply_to_classes(self, columns: Columns, classes: ClassTerms) -> ClassTerms:
        return classes

    def reweighed_tables(self, replaced: Self | None) -> Collection[str]:
        """Name the tables whose summaries are out of date once this joins an objective, maybe in another's place."""
        return ()

    def explain(self, row: ExplainedRow) -> list[str]:
        """Say what it did to a row, in whole sentences."""
        return []

    def explain_conflict(self) -> list[str]:
        """Say how it may add to a conflict among the constraints, where a planner would not think of it."""
        return []

    def store(self) -> Stored:
        raise NotImplementedError

    @classmethod
    def load(cls, plan: Plan, files: StoredFiles) -> Self | None:
        """Read what `store` gave, or give None if the objective had no such adjustment."""
        raise NotImplementedError


def setting_by_table(plan: Plan, setting: str) -> dict[str, float | str | None]:
    """Give a setting of every table, with a column's key in place of its name."""
    settings = {name: getattr(table, setting) for name, table in plan.tables.items()}
    return {name: plan.column_key(given) if isinstance(given, str) else given for name, given in settings.items()}
