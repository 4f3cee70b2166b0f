"""The files that a plan reads, each under the name by which a run knows it."""

from reconciliation.plan.files import File
from reconciliation.plan.model import Plan

ACTUALS = "actuals"  # as messages name them
ACTUALS_INPUT = "actuals/0"  # a name that no table can have


def lookup_input(number: int) -> str:
    return f"lookups/{number}"


def successors_input(number: int) -> str:
    return f"successors/{number}"


def input_files(plan: Plan) -> dict[str, File]:
    """List the tables, the lookups and the successors, and then the actuals if the result depends on them."""
    files: dict[str, File] = dict(plan.tables)
    for number, lookup in enumerate(plan.lookups):
        files[lookup_input(number)] = lookup
    for number, successors in enumerate(plan.successors):
        files[successors_input(number)] = successors
    if plan.actuals and plan.depends_on_actuals:
        files[ACTUALS_INPUT] = plan.actuals
    return files


def name_in_messages(plan: Plan, name: str) -> str:
    """Say which input is meant as a planner would: `sku`, `the lookup catalog.csv` or `actuals`."""
    if name.startswith("lookups/"):
        lookup = plan.lookups[int(name.removeprefix("lookups/"))]
        return f"the lookup {lookup.path.rpartition('/')[2]}"
    if name.startswith("successors/"):
        successors = plan.successors[int(name.removeprefix("successors/"))]
        return f"the successors file {successors.path.rpartition('/')[2]}"
    return name.partition("/")[0]
