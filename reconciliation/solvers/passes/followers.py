"""Finds out from a model's summaries whether it needs two stages, and how far its followers must reach."""

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.model.prepared import Prepared
from reconciliation.solvers.stages import Stages
from reconciliation.solvers.summaries import BinnedProblem


def stages_of(prepared: Prepared, binned: BinnedProblem) -> Stages | None:
    """Give None where every class has an opinion."""
    model, terms = prepared.model, prepared.model.class_terms
    if not terms.follows.any():
        return None
    variances: dict[str, Floats] = {}
    for table, summary in prepared.summaries.items():
        variances |= dict(zip(model.columns.measure_names[table], summary.variances))
    columns = binned.columns_of_b
    variance = model.columns.joined(variances)[columns] / binned.importance
    class_of_column = np.append(model.columns.class_of_column(), np.arange(model.columns.width, len(columns)))
    return Stages.of(binned.matrix, variance, terms.follows[columns], class_of_column)
