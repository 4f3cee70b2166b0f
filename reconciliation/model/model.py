"""The whole problem of one snapshot.

The constraints are lower ≤ A y ≤ upper, kept as A = B P: P sends each row to its class, and B has a column for each
class. So the model's size follows the classes, however many rows the tables have.
"""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.data.classes import Classes
from reconciliation.data.coverage import Coverage
from reconciliation.data.layout import Layout
from reconciliation.data.lookups.reading import Lookups
from reconciliation.limits import Limits
from reconciliation.model.columns import Columns
from reconciliation.model.constraints.assembly import Constraints
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.sold import Sold
from reconciliation.model.merged.merging import Merging
from reconciliation.model.objective.adjustment import ClassTerms
from reconciliation.model.objective.objective import Objective
from reconciliation.model.rows import RowReader
from reconciliation.plan import Plan
from reconciliation.sources.parts import Batch


@dataclass(frozen=True, eq=False)
class Model:
    plan: Plan
    snapshot: dt.date | None
    lookups: Lookups
    tables: Mapping[str, Classes]
    totals: Floats  # the teams' own, by column of B
    sold: Sold | None  # the actuals that the constraints count, if any
    constraints: Constraints
    objective: Objective
    merging: Merging | None = None

    @cached_property
    def columns(self) -> Columns:
        return Columns.of(self.tables)

    @cached_property
    def class_terms(self) -> ClassTerms:
        return self.objective.class_terms(self.columns)

    @property
    def layouts(self) -> list[Layout]:
        return [table.layout for table in self.tables.values()]

    @property
    def coverages(self) -> dict[str, Coverage]:
        return {name: table.coverage for name, table in self.tables.items()}

    @property
    def tables_of_cells(self) -> list[str]:
        """The swept and the merged tables, whose rows are weighed by their series and not by their classes."""
        return [name for name, table in self.tables.items() if table.layout.stands_for_cells]

    @cached_property
    def solved_tables(self) -> list[str]:
        """All but the merged tables that only have rows of earlier ones."""
        return [name for name in self.tables if not (self.merging and self.merging.classes.is_copy(name).all())]

    @cached_property
    def solved_matrix(self) -> sp.csr_array:
        """B as the solver takes it, in which a merged row is in the first table that has it."""
        return self.merging.classes.folded(self.constraints.matrix) if self.merging else self.constraints.matrix

    @cached_property
    def solved_importance(self) -> Floats:
        """By column of B. That of a merged table is in its rows' variances already."""
        if not self.merging:
            return self.class_terms.importance
        is_merged = self.columns.repeated({name: bool(table.layout.merged) for name, table in self.tables.items()})
        return np.where(is_merged, 1.0, self.class_terms.importance)

    @property
    def counts(self) -> Floats:
        """By column of B, the number of rows. A further measure has none of its own."""
        return self.columns.joined({name: table.counts for name, table in self.tables.items()})

    def scope(self, limits: Limits) -> Scope:
        """Give all that the constraints were derived from."""
        return Scope(self.plan, self.snapshot, self.coverages, self.columns.by_measure(self.totals), self.sold, limits)

    def reader(self, table: str) -> RowReader:
        if self.merging and self.tables[table].layout.merged:
            return self.merging.reader(table, self.tables, self.objective, self.class_terms.importance)
        return RowReader(self.tables[table].scanner, self.objective)

    def row_prices(self, shadow_price: Floats) -> dict[str, Floats]:
        """Give each table's prices by class and measure: a row moves by minus its own variance times its price.

        A swept table has the classes of its margins end to end, and a row's price is the sum of one from each.
        """
        felt = self.merging.classes.shared(shadow_price) if self.merging else shadow_price
        importance, offset = self.solved_importance, self.class_terms.offset
        prices = felt / importance - offset if (importance != 1).any() or offset.any() else felt
        by_table = {}
        for table in self.tables:
            by_margin = [self.columns.of_table(margin, prices) for margin in self.columns.margins_of(table)]
            by_table[table] = np.vstack(by_margin) if len(by_margin) > 1 else by_margin[0]
        return by_table

    def entries_of_rows(self, table: str, batch: Batch, owner: Ints) -> tuple[Ints, Floats]:
        """Give the columns of B in which some rows count, and their factor in each. `owner` has their classes."""
        scanner = self.tables[table].scanner
        owners = [owner, *scanner.further_classes(batch)]
        factors = np.vstack([np.ones(len(owner)), scanner.factors(batch)]).T
        return self.columns.of_rows(table, owners), np.tile(factors, len(owners))

    def tied_columns(self) -> Flags:
        """Flag the columns of B that the solver finds in some constraint."""
        return np.bincount(self.solved_matrix.indices, minlength=self.columns.width) > 0

    def mean_factors(self) -> Floats:
        """Give, by column, what a unit more in its class adds to it on average."""
        units = self.totals[self.columns.class_of_column()]
        return np.divide(self.totals, units, out=np.ones(len(units)), where=self.totals * units > 0)

    def matrix_by_class(self) -> sp.csr_array:
        """Give B with one column for each class, in which a unit more adds its mean factor to each further measure."""
        classes, width = self.columns.class_count, self.columns.width
        if classes == width:
            return self.constraints.matrix
        entries = self.mean_factors(), self.columns.class_of_column(), np.arange(width + 1)
        return self.constraints.matrix @ sp.csr_array(entries, (width, classes))
