"""The problem as its tables' summaries give it: bins, or moments where rows have factors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.bins import Bins
from reconciliation.compute.arrays.caps import Caps
from reconciliation.compute.arrays.moments import Moments
from reconciliation.compute.arrays.rows import Rows
from reconciliation.solvers.extension import Extended, stand_ins
from reconciliation.solvers.probing import FactorTable
from reconciliation.solvers.problem import Dual, Problem
from reconciliation.solvers.slack import with_slack
from reconciliation.solvers.windows import Window


@dataclass
class Progress:
    """All that a later process needs to go on from the last pass."""

    dual: Dual
    window: dict[str, Window] = field(default_factory=dict)
    fine: dict[str, Bins] = field(default_factory=dict)
    history: list[list[float]] = field(default_factory=list)  # one list for each pass
    moments: dict[str, Moments] = field(default_factory=dict)


@dataclass(frozen=True)
class Level:
    """Under a tree weighting: constraints that are settled together, by moving some classes only."""

    constraints: Ints
    moving: sp.csr_array


@dataclass
class BinnedProblem:
    matrix: sp.csr_array
    rhs: Floats
    importance: Floats  # by class; the bins' variance leaves it out
    slices: Mapping[str, slice]
    coarse: Mapping[str, Bins]
    levels: list[Level] | None = None
    factor_tables: Mapping[str, FactorTable] = field(default_factory=dict)  # which have no bins
    caps: Caps = Caps.of()
    offset: Floats | None = None  # by class: each row's base is corrected by its own variance times this

    def row_prices(self, shadow_price: Floats) -> Floats:
        prices = shadow_price / self.importance
        return prices if self.offset is None else prices - self.offset

    @property
    def is_extended(self) -> bool:
        return bool(self.factor_tables or len(self.caps.constraints))

    def current_bins(self, progress: Progress) -> list[tuple[str, Bins]]:
        unopened = [
            (table, bins.take(~progress.window[table].opens(bins)) if table in progress.window else bins)
            for table, bins in self.coarse.items()
        ]
        return unopened + list(progress.fine.items())

    def extended(self, progress: Progress, bins: list[tuple[str, Bins]], loosened: float = 0.0) -> Extended:
        """`loosened` frees that share of the variance of all rows with factors, wherever their bounds are."""
        pieces = [(some.as_rows(), some.owner + self.slices[table].start) for table, some in bins]
        extensions = []
        for name, table in self.factor_tables.items():
            moments = progress.moments.get(name, table.unbounded)
            totals = moments.sums[:, :, -1].ravel()
            pieces.append((Rows(totals, np.zeros(len(totals)), -np.inf, np.inf), table.columns.ravel()))
            extensions += stand_ins(moments, moments.gram + loosened * table.unbounded.gram, table.columns)
        rows, owner = Rows.joined([rows for rows, _ in pieces]), np.concatenate([owner for _, owner in pieces])
        return Extended(Problem(rows, owner, self.matrix, self.rhs), extensions, self.importance, self.offset)

    def rough(self) -> tuple[Problem, Ints]:
        """On the first summaries, without importances; and for each class, the column whose importance it takes."""
        width, zero = len(self.importance), Dual.zero(self.matrix)
        extended = replace(self, importance=np.ones(width)).extended(Progress(zero), list(self.coarse.items()))
        problem, _ = with_slack(extended.problem, self.caps, extended.dual(zero))
        columns = extended.widened(np.arange(width, dtype=float)).astype(int)
        return problem, np.append(columns, np.full(len(self.caps.constraints), -1))
