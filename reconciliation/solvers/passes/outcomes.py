"""Says why a solve has given nothing to release, and how closely one must meet the constraints."""

import numpy as np

from reconciliation.data.measures import common_unit
from reconciliation.errors import NoResult
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.model import Model
from reconciliation.plan import Plan
from reconciliation.solvers.problem import COHERENCE, Conflict, Outcome, Status
from reconciliation.text import amount, key_text, listed

_FLOAT32_COHERENCE = 2e-7
_SHOWN_CONSTRAINTS = 12
_SHOWN_OF_A_SET = 3


def coherence_limit(plan: Plan) -> float:
    """Give the most by which a constraint may be missed, as a share of its size."""
    return plan.validation.coherence or (_FLOAT32_COHERENCE if plan.output.proven_dtype == "float32" else COHERENCE)


def raise_unless_usable(outcome: Outcome, model: Model, steps: int) -> None:
    if outcome.conflict:
        raise NoResult(_conflict_in_words(outcome.conflict, model))
    if outcome.status == Status.NOT_CONVERGED:
        method = model.plan.method
        if method == "newton":
            remedy = "Bring the importances closer together, raise `epsilon`, or loosen bounds that leave no room."
        else:
            remedy = "Raise `max_iterations`, or use `method: newton`."
        raise NoResult(f"`{method}` did not converge in {steps:,} steps, so nothing is released. {remedy}")


def _conflict_in_words(conflict: Conflict, model: Model) -> str:
    lines = list(map(model.constraints.describe, conflict.constraints[:_SHOWN_CONSTRAINTS]))
    if len(conflict.constraints) > _SHOWN_CONSTRAINTS:
        lines = [line for block in model.constraints.blocks for line in _block_in_words(block, conflict, model)]
    constraints = listed(lines, _SHOWN_CONSTRAINTS, separator="\n  ")
    unit = common_unit(model.plan)
    shortfall = f"{amount(conflict.shortfall)} {unit}" if unit else amount(conflict.shortfall)
    remedy = (
        f"Release a `fixed` row, widen a bound or change {'a rule or ' * bool(model.plan.rules)}an override among them."
    )
    advice = " ".join([*_merged_in_words(conflict, model), remedy, *model.objective.explain_conflict()])
    return (
        f"The holds, bounds and overrides cannot all be met. These conflict by {shortfall}:\n  {constraints}\n{advice}"
    )


def _merged_in_words(conflict: Conflict, model: Model) -> list[str]:
    """A tie of merged tables is never among a conflict's constraints, although it may be part of the cause."""
    blocks = (
        block
        for block in model.constraints.blocks
        if np.any((block.start <= conflict.constraints) & (conflict.constraints < block.stop))
    )
    groups = dict.fromkeys(tuple(model.tables[table].layout.merged) for block in blocks for table in block.tables)
    return [
        f"{' = '.join(group)} holds row by row, so the holds and bounds of each count for all."
        for group in groups
        if group
    ]


def _block_in_words(block: Block, conflict: Conflict, model: Model) -> list[str]:
    """Name a set's few constraints in a conflict one by one. Of many, say what they share and what is held."""
    constraints = model.constraints
    own = conflict.constraints[(block.start <= conflict.constraints) & (conflict.constraints < block.stop)]
    if len(own) <= _SHOWN_OF_A_SET:
        return list(map(constraints.describe, own))
    keys, first = constraints.keys.take(own), constraints.key_of(own[0])
    shared = {column: label for column, label in first.items() if len(keys[column].unique()) == 1}
    example = {column: label for column, label in first.items() if column not in shared}
    line = block.name + (f" for {key_text(shared)}" if shared else "")
    line += f": {len(own):,} keys, such as {key_text(example)}"
    by_column = constraints.matrix[own].sum(axis=0) * model.totals
    for table in block.tables:
        if model.plan.tables[table].fixed is True:
            total = sum(model.columns.of_table(margin, by_column).sum() for margin in model.columns.margins_of(table))
            line += f", where {table} is held at {amount(abs(total))} in all"
    return [line]
