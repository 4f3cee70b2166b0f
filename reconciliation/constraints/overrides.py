"""A planner's totals, as constraints."""

from reconciliation.arrays import Floats
from reconciliation.constraints.coverage import Coverage
from reconciliation.constraints.selection import matching_labels, named_periods, selected_shares
from reconciliation.errors import Refused
from reconciliation.periods.spellings import iso
from reconciliation.plan import GRAINS, Override, Plan
from reconciliation.text import amount, listed, shown


def describe(override: Override) -> str:
    where = "; ".join(f"{column}={listed(map(shown, labels))}" for column, labels in override.where.items())
    return f"override of {override.table} ({where or 'all rows'}) to {amount(override.total)}"


def override_shares(override: Override, plan: Plan, coverage: Coverage, notes: list[str]) -> Floats | None:
    """Each class's coefficient, or None if the override's period has passed."""
    where = {plan.column_key(column): labels for column, labels in override.where.items()}
    shares, span = selected_shares(coverage, where), coverage.span()
    partial = []
    for grain in (column for column in where if column in GRAINS):
        known = coverage.spelt(grain).periods if grain in coverage.times else {}
        periods = [known.get(period.key, period) for period in named_periods(coverage, grain, where[grain])]
        if span and all(period.last is not None and period.last < span[0] for period in periods):
            notes.append(f"The {describe(override)} was skipped: its period has passed.")
            return None
        partial += [
            key for key, first, last in periods if span and first and last and (first < span[0] or last > span[1])
        ]
    absent = [
        f"`{column}` {shown(label)}"
        for column, labels in where.items()
        if column not in GRAINS
        for label, match in matching_labels(coverage, column, labels).items()
        if match is None
    ]
    horizon = f"runs from {iso(span[0])} to {iso(span[1])}" if span else ""
    if absent or not shares.any():
        reason = (
            f"{coverage.table} has no {listed(absent)}"
            if absent
            else f"no row has them all{horizon and '; it ' + horizon}"
        )
        raise Refused(
            f"The {describe(override)} names labels that match no row: {reason}. "
            "Correct its `where`, limit it with `snapshots`, or remove it."
        )
    if partial:
        notes.append(
            f"The {describe(override)} names {listed(partial)}, but {coverage.table} {horizon}. "
            "The rows that it has carry the whole total."
        )
    return shares
