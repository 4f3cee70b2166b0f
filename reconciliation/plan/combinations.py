"""Settings that cannot go together, each refused with its reason."""

from typing import TYPE_CHECKING

from reconciliation.plan.files import GRAINS
from reconciliation.plan.quantities import candidates_for_actuals
from reconciliation.text import listed

if TYPE_CHECKING:
    from reconciliation.plan.model import Plan


def check_combinations(plan: "Plan") -> None:
    """Raise ValueError for the first such pair of settings."""
    for check in (_check_tree_weighting, _check_method, _check_rules, _check_shares, _check_smoothing, _check_actuals):
        check(plan)


def _check_tree_weighting(plan: "Plan") -> None:
    if plan.is_tree_weighting:
        if plan.tables_not_summed:
            raise ValueError(
                f"`{plan.weighting}` splits sums, so it takes no `over_time`. Use `proportional` with a high "
                "importance instead"
            )
        has_bounds = any(
            table.fixed or table.upper is not None or table.lower not in (0, None) for table in plan.tables.values()
        )
        if has_bounds or plan.overrides or plan.method != "newton":
            raise ValueError(
                f"`{plan.weighting}` decides every row by itself, so it takes no `fixed`, `upper`, `overrides`, "
                "other `lower` than 0 or null, or other `method`. Use `proportional` with a high importance instead"
            )
        if columns := [column for table in plan.tables.values() for column in plan.factor_columns(table)]:
            raise ValueError(
                f"`{plan.weighting}` splits a total by shares, so a factor must be one number, and not the column "
                f"`{columns[0]}`. Use `proportional` with a high importance instead"
            )


def _check_method(plan: "Plan") -> None:
    if plan.method != "newton" and any(override.is_cap for override in plan.overrides):
        raise ValueError(f"`{plan.method}` knows only equalities. For `at_least` and `at_most`, use `method: newton`")
    if plan.method != "newton" and plan.output.whole_units:
        raise ValueError(f"`whole_units` rounds a proven optimum, and `{plan.method}` gives none. Use `method: newton`")


def _check_rules(plan: "Plan") -> None:
    names = set()
    for rule in plan.rules:
        if rule.name in names:
            raise ValueError(f"two rules are named `{rule.name}`")
        names.add(rule.name)
        if any(term.lag for term in rule.terms) and set(GRAINS).isdisjoint(map(plan.column_key, rule.by)):
            raise ValueError(f"the rule `{rule.name}` has a `lag`, so it needs a period under `by`, such as `month`")
        if plan.is_tree_weighting:
            raise ValueError(
                f"`{plan.weighting}` decides every row by itself, so it takes no `rules`. Use `proportional` with "
                "a high importance instead"
            )
        if rule.is_range and plan.method != "newton":
            raise ValueError(f"`{plan.method}` knows only equalities. For the rule `{rule.name}`, use `method: newton`")


def _check_shares(plan: "Plan") -> None:
    for name in plan.tables_of_shares:
        start = f"{name} gives only `shares`"
        if len(plan.tables_of_shares) == len(plan.tables):
            raise ValueError(f"{start}, and no table gives the level. Add one that does")
        if plan.is_tree_weighting:
            raise ValueError(f"{start}, but `{plan.weighting}` decides by itself which table gives the level")
        if columns := plan.factor_columns(plan.tables[name]):
            raise ValueError(
                f"{start}, and the factor `{columns[0]}` would distort its mix. Give the shares in the measure of "
                "the totals, such as revenue, or give the table's own forecast with a low `importance` instead"
            )
        if any(override.table == name and override.scale is not None for override in plan.overrides):
            raise ValueError(f"{start}, so it has no forecast for an override to `scale`. Give a `total` instead")


def _check_smoothing(plan: "Plan") -> None:
    for name in plan.smoothed_tables:
        start = f"{name} has `smooth`"
        if plan.is_tree_weighting:
            raise ValueError(
                f"{start}, but `{plan.weighting}` decides every row by itself. Use `proportional` with a high "
                "importance instead"
            )
        if plan.method != "newton":
            raise ValueError(f"{start}, but `{plan.method}` weighs each row by itself. Use `method: newton`")
        if plan.weighting == "learned" and plan.output.quantiles:
            raise ValueError(
                f"{start}, but under `learned` the quantiles come from replays that know nothing of it. Use "
                "`square_root`, or leave out the quantiles"
            )
        if plan.tables[name].shares:
            raise ValueError(
                f"{start}, which evens out the changes to its numbers, but under `shares` those are no quantities. "
                "Scale the table to about the right level, and give it a low `importance` in the place of `shares`"
            )


def _check_actuals(plan: "Plan") -> None:
    if plan.uses_history and plan.tables_of_shares:
        raise ValueError(
            f"{plan.tables_of_shares[0]} gives only `shares`, and `learned` and `quantiles` would compare it with the "
            "actuals. Use `square_root`, without quantiles"
        )
    if plan.actuals and len(candidates := candidates_for_actuals(plan)) > 1:
        tables = [group[0] for group in candidates]
        raise ValueError(
            f"{listed(tables)} are not tied to each other, so it is unclear which of them the actuals measure. Name it "
            f"under `actuals`, as in `of: {tables[0]}`"
        )
