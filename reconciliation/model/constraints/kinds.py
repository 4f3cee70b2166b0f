"""The kinds of constraint. A new kind is its keys in the plan, a file beside this one, and a line in `KINDS`."""

import datetime as dt
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from reconciliation.data.actuals.reading import Review
from reconciliation.data.coverage import Coverage
from reconciliation.data.inputs import Inputs, Workspace
from reconciliation.data.laying_out import Need
from reconciliation.model.constraints.overrides import override_needs, override_sets, sales_for_overrides
from reconciliation.model.constraints.rules.sales import sales_for_rules
from reconciliation.model.constraints.rules.sets import rule_needs, rule_sets
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.sets import ConstraintSet
from reconciliation.model.constraints.sold import Sold, WantedSales, read_sales
from reconciliation.model.constraints.ties.sets import tie_needs, tie_sets
from reconciliation.model.constraints.ties.to_date import sales_for_ties
from reconciliation.plan import Plan
from reconciliation.remarks import Remark, ReviewWarning

SalesRequest = Callable[[Plan, dt.date | None, Mapping[str, Coverage]], Iterable[WantedSales]]


class Kind(NamedTuple):
    needs: Callable[[Plan], Iterable[Need]]  # is asked before any row is read
    build: Callable[[Scope], Iterable[ConstraintSet | Remark]]  # is asked once the classes are known
    sales: SalesRequest | None = None  # is asked in between, under `to_date`


KINDS = [
    Kind(tie_needs, tie_sets, sales_for_ties),
    Kind(rule_needs, rule_sets, sales_for_rules),
    Kind(override_needs, override_sets, sales_for_overrides),
]


@dataclass(frozen=True)
class Derivation:
    sets: list[ConstraintSet]
    remarks: list[Remark]


def needs_of(plan: Plan) -> list[Need]:
    """List what the plan's constraints need of the tables' layouts."""
    return [need for kind in KINDS for need in kind.needs(plan)]


def sales_so_far(
    plan: Plan,
    snapshot: dt.date | None,
    inputs: Inputs,
    coverages: Mapping[str, Coverage],
    review: Review,
    workspace: Workspace,
) -> tuple[Sold | None, list[ReviewWarning]]:
    """Read the actuals that the plan's constraints may count, with their warnings. Without `to_date` there are none."""
    if not (plan.is_to_date and inputs.actuals):
        return None, []
    wanted = [sales for kind in KINDS if kind.sales for sales in kind.sales(plan, snapshot, coverages)]
    return read_sales(plan, snapshot, inputs, coverages.values(), wanted, review, workspace)


def derive(scope: Scope) -> Derivation:
    """Build every set that the plan asks for. Both assembly and validation start here."""
    built = [item for kind in KINDS for item in kind.build(scope)]
    sets = [item for item in built if not isinstance(item, Remark)]
    return Derivation(sets, [item for item in built if isinstance(item, Remark)])
