"""Tables as this package writes them."""

from reconciliation.errors import ReconcileError
from reconciliation.sources.parts import Part
from reconciliation.sources.pull import written_source
from reconciliation.storage import Location


def part_name(table: str, number: int) -> str:
    return f"tables/{table}/part-{number:05}.parquet"


def written_part(table: str, names: dict[str, str], release: Location, number: int) -> Part:
    """`names` has the name of each column key. Any other column goes by its name."""
    location = release / part_name(table, number)
    if (entry := location.entry()) is None:
        raise ReconcileError(f"{location} is missing.")
    keys = {name: key for key, name in names.items()}
    return written_source(table, [entry], keys).parts(by_file=True)[0]
