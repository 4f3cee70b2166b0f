"""The plan file, typed and validated. Light enough for a DAG file to import."""

from reconciliation.plan.loading import load_plan, parse_plan, read_yaml, revised
from reconciliation.plan.model import (
    GRAINS,
    Actuals,
    Agree,
    File,
    Lookup,
    Override,
    Plan,
    Quantities,
    Spot,
    Table,
    Time,
)

__all__ = [
    "GRAINS",
    "Actuals",
    "Agree",
    "File",
    "Lookup",
    "Override",
    "Plan",
    "Quantities",
    "Spot",
    "Table",
    "Time",
    "load_plan",
    "parse_plan",
    "read_yaml",
    "revised",
]
