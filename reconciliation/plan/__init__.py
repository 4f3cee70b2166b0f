"""The plan file, typed and validated. Start at `model.py`.

DAG files import this package, so it imports none of the numerical stack.
"""

from reconciliation.plan.files import GRAINS, Actuals, File, Lookup, OverrideFile, Quantities, Successors, Table, Time
from reconciliation.plan.loading import load_plan, parse_plan, read_yaml, revised
from reconciliation.plan.model import Agree, Override, Plan
from reconciliation.plan.running import Spot

__all__ = [
    "GRAINS",
    "Actuals",
    "Agree",
    "File",
    "Lookup",
    "Override",
    "OverrideFile",
    "Plan",
    "Quantities",
    "Spot",
    "Successors",
    "Table",
    "Time",
    "load_plan",
    "parse_plan",
    "read_yaml",
    "revised",
]
