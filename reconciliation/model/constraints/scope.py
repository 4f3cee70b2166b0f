"""What constraints are derived from. It holds classes and their totals, and never a row."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass

from reconciliation.compute.arrays import Floats
from reconciliation.data.coverage import Coverage
from reconciliation.limits import Limits
from reconciliation.model.constraints.sold import Sold
from reconciliation.plan import Plan


@dataclass(frozen=True, eq=False)
class Scope:
    plan: Plan
    snapshot: dt.date | None
    coverages: Mapping[str, Coverage]
    totals: Mapping[str, Floats]  # the teams' own, by measure and class
    sold: Sold | None  # the actuals that a constant may count
    limits: Limits
