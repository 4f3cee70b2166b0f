"""A catalog that only gains keys keeps its version, so what was worked out with it still holds.

A row whose key a catalog lacks is refused, so no new key can change the reading of a file that was accepted. That
spares a weekly run reading all its past snapshots again.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from reconciliation.compute.arrays import Hashes
from reconciliation.compute.arrays.hashing import SortedHashes, hash_rows
from reconciliation.data.lookups.catalog import Catalog
from reconciliation.sources.parts import PinnedTable
from reconciliation.storage.cache import Arrays, Cache
from reconciliation.storage.documents import digest


def lookup_versions(
    lookups: Sequence[PinnedTable], catalogs: Mapping[int, Catalog], calendars: Collection[int], cache: Cache
) -> list[str]:
    """Give each lookup a name that changes whenever it could change the reading of a row."""
    versions = []
    for number, lookup in enumerate(lookups):
        shape = digest([number, lookup.names, lookup.filter.model_dump()])
        if number in calendars:
            versions.append(digest([shape, [file.model_dump() for file in lookup.delivered]]))
        elif number in catalogs:
            versions.append(_catalog_version(catalogs[number], shape, cache))
        else:
            versions.append(shape)
    return versions


def _catalog_version(catalog: Catalog, shape: str, cache: Cache) -> str:
    content = catalog.digest()
    shape = digest([shape, list(catalog.supplied.columns), catalog.seed])
    name = f"lookups/{shape}"
    last = cache.find(name, shape)
    if last and str(last["content"]) == content:
        return str(last["version"])
    version = digest([shape, content])
    supplied = hash_rows(catalog.supplied.columns.values(), catalog.supplied.size)[catalog.entries]
    if last:
        last_rows = cache.find(f"{name}-rows", str(last["content"]))
        if last_rows and _has_only_grown(last_rows, catalog.hashes, supplied):
            version = str(last["version"])
    cache.keep(f"{name}-rows", content, {"keys": catalog.hashes, "supplied": supplied})
    cache.keep(name, shape, {"content": content, "version": version})
    return version


def _has_only_grown(last_rows: Arrays, keys: Hashes, supplied: Hashes) -> bool:
    places = SortedHashes(keys).find(last_rows["keys"])
    return bool((places >= 0).all()) and np.array_equal(supplied[places], last_rows["supplied"])
