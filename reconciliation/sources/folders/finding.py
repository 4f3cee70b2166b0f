"""Lists the files of a table for which there is no plan yet."""

from reconciliation.sources.folders.listing import Listing
from reconciliation.sources.folders.paths import Place
from reconciliation.sources.source import source_at
from reconciliation.storage import Location


def list_table(location: Location) -> Listing:
    """Pin whatever lies at a location, as a plan with that `path` would."""
    return source_at(Place(location.url, None)).pin()
