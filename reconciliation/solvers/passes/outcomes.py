"""Says why a solve has given nothing to release, and how closely one must meet the constraints."""

from reconciliation.data.measures import common_unit
from reconciliation.errors import NoResult
from reconciliation.model.model import Model
from reconciliation.plan import Plan
from reconciliation.solvers.problem import COHERENCE, Conflict, Outcome, Status
from reconciliation.text import amount, listed

_FLOAT32_COHERENCE = 2e-7
_SHOWN_CONSTRAINTS = 12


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
    shown = map(model.constraints.describe, conflict.constraints[:_SHOWN_CONSTRAINTS])
    constraints = listed(shown, _SHOWN_CONSTRAINTS, len(conflict.constraints), "\n  ")
    unit = common_unit(model.plan)
    shortfall = f"{amount(conflict.shortfall)} {unit}" if unit else amount(conflict.shortfall)
    remedy = "Release a `fixed` row, widen a bound or change an override among them."
    advice = " ".join([remedy, *model.objective.explain_conflict()])
    return (
        f"The holds, bounds and overrides cannot all be met. These conflict by {shortfall}:\n  {constraints}\n{advice}"
    )
