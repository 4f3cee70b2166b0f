"""Adds the differences of smoothed tables to a problem. Each is one more unbounded row, with its constraint."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.bins import Bins
from reconciliation.compute.arrays.rows import Rows
from reconciliation.model.objective.smoothing import Differences
from reconciliation.model.prepared import Prepared
from reconciliation.solvers.problem import Dual
from reconciliation.solvers.summaries import BinnedProblem

_DIFFERENCES = "#differences"  # stands among the tables' names


@dataclass(frozen=True, eq=False)
class Smoothing:
    differences: Differences
    centre: Floats  # by column of B

    @staticmethod
    def of(prepared: Prepared) -> "Smoothing | None":
        model, terms = prepared.model, prepared.model.class_terms
        if not model.plan.smoothed_tables:
            return None
        centre, variance = model.totals.copy(), np.zeros(model.columns.width)
        for table in model.plan.smoothed_tables:
            summary, columns = prepared.summaries[table], model.columns[table]
            own_variance = summary.variances[0]
            times_factors = summary.moments[:, :, 0] if summary.has_moments else own_variance[:, None]
            centre[columns] += (times_factors * model.columns.of_table(table, terms.offset)).sum(axis=1)
            variance[columns] = own_variance / terms.importance[columns]
        return Smoothing(Differences.of(model, variance), centre)

    def added_to(self, binned: BinnedProblem) -> BinnedProblem:
        differences, width = self.differences, binned.matrix.shape[1]
        count = len(differences.variance)
        rows = Rows(np.zeros(count), differences.variance, -np.inf, np.inf)
        return replace(
            binned,
            matrix=sp.block_array([[binned.matrix, None], [differences.matrix, -sp.eye_array(count)]], format="csr"),
            rhs=np.append(binned.rhs, differences.matrix @ self.centre),
            importance=np.append(binned.importance * differences.kept, np.ones(count)),
            slices={**binned.slices, _DIFFERENCES: slice(width, width + count)},
            coarse={**binned.coarse, _DIFFERENCES: Bins.of_rows(rows)},
            offset=None if binned.offset is None else np.pad(binned.offset, (0, count)),
            further_columns=differences.later,
        )

    def for_model(self, dual: Dual, height: int) -> Dual:
        """Give the dual of B's constraints and columns. With these prices, rows keep all their weight as others do."""
        differences = self.differences
        return replace(
            dual.within(height),
            shadow_price=dual.shadow_price[: len(differences.kept)] / differences.kept,
            of_differences=dual.multipliers[height : height + len(differences.variance)],
        )
