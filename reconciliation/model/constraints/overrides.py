"""A planner's totals, as constraints."""

import datetime as dt
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.data.coverage import Coverage
from reconciliation.data.periods.spans import lies_outside, reaches_out
from reconciliation.data.selection import (
    division_for,
    matching_labels,
    named_periods,
    period_shares,
    selected_shares,
)
from reconciliation.errors import Refused
from reconciliation.model.constraints.blocks import ReviewWarning
from reconciliation.model.constraints.ties.matching import Term
from reconciliation.plan import GRAINS, Override, Plan
from reconciliation.sources.periods.spellings import iso
from reconciliation.text import listed, shown


class Aim(NamedTuple):
    """An override as a constraint: its rows must sum to between `least` and `most`."""

    override: Override
    term: Term
    least: float
    most: float

    @staticmethod
    def of(override: Override, shares: Floats, totals: Mapping[str, Floats]) -> "Aim":
        classes = np.flatnonzero(shares).astype(np.int32)
        term = Term(override.table, classes, np.zeros_like(classes), shares[classes])
        if override.scale is None:
            return Aim(override, term, *override.ends)
        total = float(term.totals(totals, 1)[0]) * override.scale
        return Aim(override, term, total, total)

    @property
    def target(self) -> float:
        """Its element of b, which for a cap has no part in the solve."""
        return 0.0 if self.override.is_cap else self.least


def override_shares(
    override: Override,
    plan: Plan,
    snapshot: dt.date | None,
    coverage: Coverage,
    notes: list[str],
    warnings: list[ReviewWarning],
) -> Floats | None:
    """Each class's coefficient, or None if the override is not for this snapshot or its period has passed."""
    if override.snapshots and snapshot is None:
        raise Refused(
            f"The {override.in_words()} is limited by `snapshots`, but this run has no snapshot date. Remove "
            "`snapshots`, or put `{snapshot}` in the tables' paths."
        )
    if not override.applies(snapshot):
        notes.append(f"The {override.in_words()} is not dated for this snapshot, and was skipped.")
        return None
    where = {plan.column_key(column): labels for column, labels in override.where.items()}
    shares, span = selected_shares(coverage, where), coverage.span()
    partial, beyond, lost = list[str](), list[str](), list[str]()
    for grain in (column for column in where if column in GRAINS):
        named = named_periods(coverage, grain, where)
        division = division_for(coverage, grain, named[0])
        known = coverage.times[grain].periods if grain in coverage.times else {}
        known = {**known, **(division.fiscal.periods if division.fiscal else {})}
        named = [[known.get(period.key, period) for period in some] for some in named]
        if span and all(period.days and period.days[-1] < span[0] for some in named for period in some):
            notes.append(f"The {override.in_words()} was skipped: its period has passed.")
            return None
        for label, some in zip(where[grain], named):
            if (period_shares(coverage, division, some) * shares).any():
                partial += [one.key for one in some if reaches_out(one, span) and not lies_outside(one, span)]
            else:
                (beyond if all(lies_outside(one, span) for one in some) else lost).append(f"`{grain}` {shown(label)}")
    absent = [
        f"`{column}` {shown(label)}"
        for column, labels in where.items()
        if column not in GRAINS
        for label, match in matching_labels(coverage, column, labels).items()
        if match is None
    ]
    horizon = f"runs from {iso(span[0])} to {iso(span[1])}" if span else ""
    if absent or lost or not shares.any():
        if absent or shares.any():
            reason = f"{coverage.table} has no {listed(absent or lost)}" + ("" if absent else " among those rows")
        else:
            reason = f"no row has them all{horizon and '; it ' + horizon}"
        raise Refused(
            f"The {override.in_words()} names labels that match no row: {reason}. "
            "Correct its labels, or remove it. In a plan, `snapshots` can limit it to some dates."
        )
    carried = f"but {coverage.table} {horizon}. The rows that it has carry the whole total."
    if override.scale is not None:  # a share of fewer rows is the same share
        partial, carried = [], f"but {coverage.table} {horizon}."
    if beyond:
        text = f"The {override.in_words()} names {listed(beyond)}, {carried} Correct the override."
        warnings.append(ReviewWarning(kind="unused_setting", tables=[coverage.table], text=text))
    elif partial:
        notes.append(f"The {override.in_words()} names {listed(partial)}, {carried}")
    return shares
