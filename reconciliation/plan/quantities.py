"""Tables that are tied forecast one quantity. Under rules a plan can have several, such as demand, supply and stock."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from reconciliation.plan.model import Plan


def quantities(plan: "Plan") -> list[list[str]]:
    """List the tables of each. Without rules and stocks, all forecast the same demand, whether tied or not."""
    if not plan.rules and not plan.tables_not_summed:
        return [list(plan.tables)]
    groups: list[list[str]] = []
    for table in plan.tables:
        if not any(table in group for group in groups):
            groups.append(plan.tied_with([table]))
    return groups


def candidates_for_actuals(plan: "Plan") -> list[list[str]]:
    """List the quantities that the actuals may measure. Unless the plan says, sales come before stocks."""
    if plan.actuals and plan.actuals.of:
        return [plan.tied_with([plan.actuals.of])]
    groups, sold = quantities(plan), plan.column_key(plan.value_of(plan.actuals) if plan.actuals else plan.value)
    values = {name: plan.column_key(plan.value_of(table)) for name, table in plan.tables.items()}
    groups = [group for group in groups if sold in map(values.get, group)] or groups
    return [group for group in groups if group[0] not in plan.tables_not_summed] or groups


def tables_of_actuals(plan: "Plan") -> list[str]:
    """List the tables that forecast what the actuals measure, in any unit. A plan with actuals leaves no doubt."""
    return candidates_for_actuals(plan)[0]


def over_time_of_actuals(plan: "Plan") -> str:
    return plan.over_time_of(tables_of_actuals(plan)[0])
