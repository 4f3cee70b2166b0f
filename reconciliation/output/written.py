"""Names the files of a release's tables, and opens them again."""

from dataclasses import replace

from reconciliation.errors import ReconcileError
from reconciliation.limits import Limits
from reconciliation.sources.parts import Part
from reconciliation.sources.pull import written_table
from reconciliation.storage import Location


def part_name(table: str, number: int) -> str:
    """Return the name of a part's file within its release."""
    return f"tables/{table}/part-{number:05}.parquet"


def written_part(table: str, names: dict[str, str], release: Location, number: int, limits: Limits) -> Part:
    """Open one file of a released table. `names` has the name of each column key; any other column goes by its name."""
    location = release / part_name(table, number)
    entry = location.entry()
    if entry is None:
        raise ReconcileError(f"{location} is missing.")
    keys = {name: key for key, name in names.items()}
    [part] = written_table(table, entry, keys, limits).parts(by_file=True)
    return replace(part, number=number)
