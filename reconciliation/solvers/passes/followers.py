"""Finds out from a model's summaries whether it needs two stages, and how far its followers must reach."""

from reconciliation.compute.arrays import Floats
from reconciliation.model.prepared import Prepared
from reconciliation.solvers.stages import Stages


def stages_of(prepared: Prepared) -> Stages | None:
    """Give None where every class has an opinion."""
    model, terms = prepared.model, prepared.model.class_terms
    if not terms.follows.any():
        return None
    variances: dict[str, Floats] = {}
    for table, summary in prepared.summaries.items():
        variances |= dict(zip(model.columns.measure_names[table], summary.variances))
    variance = model.columns.joined(variances) / terms.importance
    return Stages.of(model.constraints.matrix, variance, terms.follows, model.columns.class_of_column())
