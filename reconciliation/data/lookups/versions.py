"""A catalog that only gains keys stays the same edition, so what was worked out with it still holds.

A row whose key a catalog lacks is refused, so no new key can change the reading of a file that was accepted.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from reconciliation.compute.arrays.hashing import SortedHashes, hash_rows
from reconciliation.data.lookups.catalog import Catalog
from reconciliation.sources.parts import PinnedTable
from reconciliation.storage.documents import digest
from reconciliation.storage.memory import Memory


def editions(
    lookups: Sequence[PinnedTable], catalogs: Mapping[int, Catalog], calendars: Collection[int], memory: Memory
) -> list[str]:
    """A name for each lookup, as far as it is in use."""
    names = []
    for number, source in enumerate(lookups):
        shape = digest([number, source.names, source.exclude])
        content = digest([shape, [file.model_dump() for file in source.delivered]])
        if number in calendars:
            names.append(content)
        else:
            names.append(_edition(catalogs[number], shape, content, memory) if number in catalogs else shape)
    return names


def _edition(catalog: Catalog, shape: str, content: str, memory: Memory) -> str:
    columns = catalog.supplied.columns
    name = f"lookups/{(shape := digest([shape, list(columns), catalog.seed]))}"
    last = memory.find(name, shape)
    if last and str(last["content"]) == content:
        return str(last["edition"])
    edition, rows = digest([shape, content]), last and memory.find(f"{name}-rows", str(last["content"]))
    supplied = hash_rows(columns.values(), catalog.supplied.size)[catalog.entries]
    if last and rows and ((at := SortedHashes(catalog.hashes).find(rows["keys"])) >= 0).all():
        edition = str(last["edition"]) if np.array_equal(supplied[at], rows["supplied"]) else edition
    memory.keep(f"{name}-rows", content, {"keys": catalog.hashes, "supplied": supplied})
    memory.keep(name, shape, {"content": content, "edition": edition})
    return edition
