"""A lookup by key, compact enough for tens of millions of keys: 12 bytes for each."""

from dataclasses import dataclass
from itertools import count

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation import limits
from reconciliation.arrays import Ints
from reconciliation.arrays.hashing import Hashes, find_hashes, hash_text
from reconciliation.arrays.keys import Coded, Keys, as_text
from reconciliation.compute.workers import Workers
from reconciliation.errors import Refused
from reconciliation.storage import Location
from reconciliation.storage.documents import read_arrays, write_arrays
from reconciliation.tables.source import Part, Source, labelled, length
from reconciliation.text import fold, listed, shown


@dataclass(frozen=True)
class Catalog:
    seed: int
    hashes: Hashes  # of the keys' text, in order
    entries: Ints  # for each hash, its row of `supplied`
    supplied: Keys

    def find(self, column: Coded) -> Ints:
        """Each row's entry in `supplied`, or -1."""
        codes, labels = column.compact()
        at = find_hashes(hash_text(labels, self.seed), self.hashes)
        return np.where(at >= 0, self.entries[at], -1)[codes]

    def save(self, location: Location) -> None:
        arrays = {"seed": self.seed, "hashes": self.hashes, "entries": self.entries}
        table = pa.table(self.supplied.to_arrow())
        with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as stream:
            stream.write_table(table)
        write_arrays(location, {**arrays, "supplied": np.frombuffer(sink.getvalue(), np.uint8)})

    @staticmethod
    def load(location: Location) -> "Catalog":
        arrays = read_arrays(location)
        table = pa.ipc.open_stream(pa.py_buffer(arrays["supplied"])).read_all()
        supplied = Keys.from_arrow(table, table.column_names)
        return Catalog(int(arrays["seed"]), arrays["hashes"], arrays["entries"], supplied)


def build_catalog(source: Source, key: str, columns: list[str], workers: Workers) -> Catalog:
    if source.rows > limits.CATALOG_KEYS:
        raise Refused(f"{source.name} has {source.rows:,} rows; the limit for a lookup is {limits.CATALOG_KEYS:,}.")
    for seed in count():  # a second seed is needed only if two different keys share a hash
        parts = workers.map(f"Reading {source.name}", _read_part, (key, columns, seed), source.parts())
        catalog = _joined(seed, [batch for part in parts for batch in part], source.name)
        repeated = catalog.hashes[1:][catalog.hashes[1:] == catalog.hashes[:-1]]
        if not len(repeated):
            break
        _refuse_repeats(source, key, seed, np.unique(repeated))
    return catalog


def _read_part(job: tuple[str, list[str], int], part: Part) -> list[tuple[Hashes, Ints, Keys]]:
    key, columns, seed = job
    read = []
    for batch in part.batches([key, *columns]):
        codes, labels = labelled(batch[key]).compact()
        entries, supplied = Keys({name: labelled(batch[name]) for name in columns}, length(batch)).distinct()
        read.append((hash_text(labels, seed)[codes], entries.astype(np.int32), supplied))
    return read


def _joined(seed: int, batches: list[tuple[Hashes, Ints, Keys]], name: str) -> Catalog:
    if not batches:
        raise Refused(f"{name} has no rows left after `exclude`.")
    numbers, supplied = Keys.joined([keys for _, _, keys in batches]).distinct()
    starts = np.cumsum([0, *(keys.size for _, _, keys in batches)])
    numbers = numbers.astype(np.int32)
    entries = np.concatenate([numbers[start:][local] for (_, local, _), start in zip(batches, starts)])
    hashes = np.concatenate([batch[0] for batch in batches])
    batches.clear()
    entries = entries[np.argsort(hashes)]
    hashes.sort()
    return Catalog(seed, hashes, entries, supplied)


def _refuse_repeats(source: Source, key: str, seed: int, repeated: Hashes) -> None:
    seen: dict[str, int] = {}
    for part in source.parts():
        for batch in part.batches([key]):
            codes, labels = labelled(batch[key]).compact()
            chosen = codes[np.isin(hash_text(labels, seed), repeated[:20])[codes]]
            for code, times in zip(*np.unique(chosen, return_counts=True)):
                seen[labels[code].as_py()] = seen.get(labels[code].as_py(), 0) + times
    if twice := sorted(label for label, times in seen.items() if times > 1):
        raise Refused(
            f"{source.name} lists the same `{source.names[key]}` more than once: "
            f"{listed(map(shown, twice), total=len(repeated))}. Keep one row for each."
        )


def near_misses(source: Source, key: str, absent: list[str]) -> list[str]:
    """Keys of the catalog that differ from absent ones only by case, spacing, accent form or leading zeros."""
    wanted, found = pa.array([fold(label).lstrip("0") for label in absent]), []
    for part in source.parts():
        for batch in part.batches([key]):
            labels = as_text(labelled(batch[key]).compact().labels)
            folded = pc.utf8_ltrim(pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_normalize(labels, "NFKC"))), "0")
            found += labels.filter(pc.is_in(folded, wanted)).to_pylist()
    return found
