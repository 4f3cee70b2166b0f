"""Builds the problem that the tables' summaries give: bins, or moments where rows have factors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.bins import Bins
from reconciliation.compute.arrays.caps import Caps
from reconciliation.compute.arrays.moments import Moments
from reconciliation.compute.arrays.rows import Rows
from reconciliation.solvers.extension import Extended, Extension, equivalent_rows
from reconciliation.solvers.probing import FactorTable
from reconciliation.solvers.problem import Dual, Problem
from reconciliation.solvers.slack import with_slack
from reconciliation.solvers.stages import Stages
from reconciliation.solvers.sweeps.solver import Sweeps
from reconciliation.solvers.windows import Window


@dataclass(frozen=True, eq=False)
class Progress:
    """All that a later process needs to go on from the last pass. The mappings go by table."""

    dual: Dual
    window: Mapping[str, Window] = field(default_factory=dict)
    fine: Mapping[str, Bins] = field(default_factory=dict)
    history: list[list[float]] = field(default_factory=list)  # one list for each pass
    moments: Mapping[str, Moments] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Level:
    """Constraints that a tree weighting settles together, by moving some classes only."""

    constraints: Ints
    moving: sp.csr_array  # those constraints' entries for the classes that move


@dataclass
class BinnedProblem:
    """The constraints, with the summaries that the survey made of each table."""

    matrix: sp.csr_array
    rhs: Floats
    importance: Floats  # by class; the bins' variance leaves it out
    slices: Mapping[str, slice]  # each table's classes
    coarse: Mapping[str, Bins]
    levels: list[Level] | None = None
    factor_tables: Mapping[str, FactorTable] = field(default_factory=dict)  # which have no bins
    caps: Caps = Caps.of()
    offset: Floats | None = None  # by class: each row's base is corrected by its own variance times this
    stages: Stages | None = None  # where some classes follow the others
    sweeps: Sweeps | None = None  # where some tables are swept. `matrix` and `rhs` then end with their links
    loaded: Sequence[Extension] = ()  # the rows of such tables, once sweeps have failed
    further_columns: Ints = field(default_factory=lambda: np.zeros(0, int))  # see `columns_of_b`

    def row_prices(self, shadow_price: Floats) -> Floats:
        """Return the price that each class's rows feel, whose variance and base know of no importance and offset."""
        prices = shadow_price / self.importance
        return prices if self.offset is None else prices - self.offset

    @property
    def columns_of_b(self) -> Ints:
        """Under `smooth`, the differences have columns after those of B. Each goes with that of one of its rows."""
        return np.append(np.arange(len(self.importance) - len(self.further_columns)), self.further_columns)

    @property
    def is_extended(self) -> bool:
        """Tell whether the solver needs more classes than B has."""
        return bool(self.factor_tables or len(self.caps.constraints) or self.sweeps)

    def current_bins(self, progress: Progress) -> list[tuple[str, Bins]]:
        """Return the coarse bins that no window opens and then the fine ones, each with the name of its table."""
        unopened = []
        for table, bins in self.coarse.items():
            if table in progress.window:
                bins = bins.take(~progress.window[table].opens(bins))
            unopened.append((table, bins))
        return unopened + list(progress.fine.items())

    def extended(self, progress: Progress, bins: list[tuple[str, Bins]], loosened: float = 0.0) -> Extended:
        """Return the problem whose rows are the bins, and the rows that are equivalent to the moments.

        `loosened` frees that share of the variance of all rows with factors, wherever their bounds are.
        """
        rows = []
        owners = []
        for name, table_bins in bins:
            rows.append(table_bins.as_rows())
            owners.append(table_bins.owner + self.slices[name].start)
        extensions = list(self.loaded)
        for margin in (margin for table in self.sweeps.tables for margin in table.margins) if self.sweeps else ():
            stand_ins, columns, further = margin.stand_ins()
            rows.append(stand_ins)
            owners.append(columns)
            extensions += further
        for name, table in self.factor_tables.items():
            moments = progress.moments.get(name, table.unbounded)
            # What the summed rows total at the reference is a held row in each of the class's columns.
            totals = moments.sums[:, :, -1].ravel()
            rows.append(Rows(totals, np.zeros(len(totals)), -np.inf, np.inf))
            owners.append(table.columns.ravel())
            extensions += equivalent_rows(moments, moments.gram + loosened * table.unbounded.gram, table.columns)
        if not rows:
            rows, owners = [Rows(np.zeros(0), np.zeros(0), 0.0, np.inf)], [np.zeros(0, np.int32)]
        problem = Problem(Rows.joined(rows), np.concatenate(owners), self.matrix, self.rhs)
        return Extended(problem, extensions, self.importance, self.offset)

    def rough(self) -> tuple[Problem, Ints]:
        """Return the problem on the first summaries, without importances.

        With it comes the column whose importance each class takes. A slack takes none, and has -1.
        """
        width = len(self.importance)
        zero = Dual.zero(self.matrix)
        unweighted = replace(self, importance=np.ones(width))
        extended = unweighted.extended(Progress(zero), list(self.coarse.items()))
        problem, _ = with_slack(extended.problem, self.caps, extended.dual(zero))
        columns = extended.widened(np.arange(width, dtype=float)).astype(int)
        return problem, np.append(columns, np.full(len(self.caps.constraints), -1))
