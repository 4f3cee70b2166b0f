"""The earlier versions of catalogs that each snapshot has its own of. They say how the teams grouped keys then."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from reconciliation.data.inputs import Workspace
from reconciliation.data.layout import Join
from reconciliation.data.lookups.building import build_catalog
from reconciliation.data.lookups.catalog import Catalog
from reconciliation.data.lookups.keys import LookupKey
from reconciliation.errors import Refused
from reconciliation.plan import Plan
from reconciliation.plan.inputs import lookup_input, name_in_messages
from reconciliation.sources.delivery import PLACEHOLDER
from reconciliation.sources.folders.listing import Listing
from reconciliation.sources.pull import pin
from reconciliation.storage import Changed
from reconciliation.storage.cache import Arrays, Cache
from reconciliation.storage.documents import digest
from reconciliation.version import __version__

Catalogs = Mapping[int, Catalog]  # by the lookup's number
Listings = Mapping[str, Listing]  # by input


@dataclass(frozen=True)
class CatalogHistory:
    """All keys that the catalogs have ever had, and the ones that some snapshot placed otherwise.

    If a SKU was among Toys until March and is in Garden since, `merged` has it in Garden. For each snapshot before
    March, `moved` has a catalog of that one SKU, in Toys.
    """

    merged: Catalogs
    moved: Mapping[dt.date | None, Catalogs] = field(default_factory=dict)

    def as_of(self, snapshot: dt.date | None) -> Catalogs:
        """Give catalogs that have every key, and place those of a snapshot as it did."""
        moved = self.moved.get(snapshot, {})
        return {**self.merged, **{number: moved[number].filled_from(self.merged[number]) for number in moved}}

    def ever_moved(self) -> Catalogs:
        """Give catalogs of only the keys that any snapshot placed otherwise."""
        ever: dict[int, Catalog] = {}
        for moved in self.moved.values():
            for number, catalog in moved.items():
                ever[number] = ever[number].filled_from(catalog) if number in ever else catalog
        return ever


def read_catalog_history(
    plan: Plan,
    catalogs: Catalogs,
    joins: Sequence[Join],
    snapshots: Mapping[dt.date, Listings],
    cache: Cache,
    workspace: Workspace,
) -> CatalogHistory:
    """Compare today's catalogs with those of other snapshots, in the labels that the joins take from them."""
    merged = dict(catalogs)
    moved: dict[dt.date | None, dict[int, Catalog]] = {}
    for join in joins:
        number = join.lookup
        if PLACEHOLDER not in plan.lookups[number].path or not join.columns:
            continue
        columns = list(catalogs[number].supplied.columns)
        for date in sorted(snapshots, reverse=True):
            listing = snapshots[date][lookup_input(number)]
            identity = digest([__version__, plan.lookups[number].model_dump(), columns, listing.model_dump_json()])
            read = partial(_read_catalog, plan, number, columns, date, listing, workspace)
            arrays = cache.recall(f"{date}/catalog-{number}", identity, read)
            if not arrays or arrays["seed"] != merged[number].seed:
                continue
            earlier = Catalog.from_arrays(arrays)
            differences = earlier.differences_from(merged[number], join.columns)
            if len(differences.hashes):
                moved.setdefault(date, {})[number] = differences
            merged[number] = merged[number].filled_from(earlier)
    return CatalogHistory(merged, moved)


def _read_catalog(
    plan: Plan, number: int, columns: list[str], date: dt.date, listing: Listing, workspace: Workspace
) -> Arrays:
    """Give no arrays if the catalog is faulty. Its snapshot is then refused too, and that says why."""
    file, name = plan.lookups[number], name_in_messages(plan, lookup_input(number))
    parsed = workspace.spill / "catalog"
    try:
        table = pin(name, file, plan, date, listing, parsed, workspace.workers)
        if not table.names.keys() >= set(columns):
            return {}
        key = LookupKey(name, plan.lookup_keys(number), plan.time.for_file(file))
        return build_catalog(table, key, columns, workspace.workers).to_arrays()
    except Changed:
        raise
    except Refused:
        return {}
    finally:
        parsed.delete()
