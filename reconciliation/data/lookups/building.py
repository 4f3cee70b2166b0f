"""Builds a catalog from a lookup's rows, in little more memory than the catalog itself takes."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Hashes, Ints
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.hashing import SortedHashes, hash_text
from reconciliation.compute.arrays.keys import KeyIndex, Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.distinct import distinct_rows
from reconciliation.data.lookups.catalog import Catalog
from reconciliation.data.lookups.keys import SEPARATOR, LookupKey
from reconciliation.errors import Refused
from reconciliation.limits import BYTES_PER_CATALOG_KEY, Limits
from reconciliation.machine import refuse_unless_it_fits
from reconciliation.sources.parts import Part, PinnedTable, length
from reconciliation.text import listed, shown

_MOST_SUSPECTS = 20  # repeated hashes whose keys are read again


@dataclass(frozen=True)
class _Job:
    key: LookupKey
    columns: list[str]  # that the catalog supplies
    seed: int = 0


class _HashedBatch(NamedTuple):
    hashes: Hashes  # of each row's key
    entries: Ints  # each row's place in `supplied`
    supplied: Keys


def build_catalog(lookup: PinnedTable, key: LookupKey, columns: list[str], workers: Workers) -> Catalog:
    """Read a catalog that supplies these columns. Refuse one that is too large, or lists a key twice."""
    _refuse_if_too_large(lookup, workers.limits)
    job = _Job(key, columns)
    while True:
        catalog = _read_catalog(lookup, job, workers)
        repeated = catalog.hashes[1:][catalog.hashes[1:] == catalog.hashes[:-1]]
        if not len(repeated):
            return catalog
        _refuse_repeated_keys(lookup, job, np.unique(repeated))
        job = replace(job, seed=job.seed + 1)  # two different keys share a hash


def _refuse_if_too_large(lookup: PinnedTable, limits: Limits) -> None:
    if lookup.rows > limits.catalog_keys:
        raise Refused(f"{lookup.name} has {lookup.rows:,} rows; the limit for a lookup is {limits.catalog_keys:,}.")
    remedy = "Keep only the keys in use, or use a larger machine."
    needed = lookup.rows * BYTES_PER_CATALOG_KEY
    refuse_unless_it_fits(needed, f"{lookup.name} has {lookup.rows:,} keys", remedy, limits)


def _read_catalog(lookup: PinnedTable, job: _Job, workers: Workers) -> Catalog:
    batches = list(chain.from_iterable(workers.map(f"Reading {lookup.name}", _read_part, job, lookup.parts())))
    if not batches:
        raise Refused(f"{lookup.name} has no rows left after {lookup.filter.in_words()}.")
    supplied = KeyIndex.empty(batches[0].supplied.columns)
    renumberings = [supplied.add(batch.supplied) for batch in batches]
    # Only the hashes are sorted. Each entry then finds its place, which takes less memory than their order would.
    hashes = np.concatenate([batch.hashes for batch in batches])
    hashes.sort()
    search = SortedHashes(hashes)
    entries = np.zeros(len(hashes), _entry_type(supplied.size))
    while batches:
        batch = batches.pop()  # so that its memory is freed as the entries fill up
        entries[search.find(batch.hashes)] = renumberings.pop()[batch.entries]
    pa.default_memory_pool().release_unused()
    return Catalog(job.seed, hashes, entries, supplied.keys())


def _read_part(job: _Job, part: Part) -> list[_HashedBatch]:
    batches = []
    for batch in part.batches([*job.key.inputs(part.types), *job.columns]):
        codes, labels = job.key.of(batch).compact()
        entries, supplied = distinct_rows({column: batch[column] for column in job.columns}, length(batch))
        hashes = np.take(hash_text(labels, job.seed), codes, out=batch_array(len(codes), np.uint64))
        batches.append(_HashedBatch(hashes, entries.astype(_entry_type(supplied.size)), supplied))
    return batches


def _entry_type(entries: int) -> np.dtype[Any]:
    """Choose the smallest type that numbers so many entries. It is signed, since -1 stands for an absent key."""
    return np.min_scalar_type(-entries)


def _refuse_repeated_keys(lookup: PinnedTable, job: _Job, repeated: Hashes) -> None:
    """Read the keys behind some repeated hashes, and refuse the lookup if they are equal too."""
    times_seen: Counter[str] = Counter()
    for part in lookup.parts():
        for batch in part.batches(job.key.inputs(part.types)):
            codes, labels = job.key.of(batch).compact()
            is_suspect = np.isin(hash_text(labels, job.seed), repeated[:_MOST_SUSPECTS])
            for code, times in zip(*np.unique(codes[is_suspect[codes]], return_counts=True)):
                times_seen[labels[code].as_py()] += times
    duplicates = sorted(label for label, times in times_seen.items() if times > 1)
    if duplicates:
        names = "` and `".join(lookup.names[column] for column in job.key.columns)
        samples = listed((shown(label.replace(SEPARATOR, " ")) for label in duplicates), total=len(repeated))
        raise Refused(f"{lookup.name} lists the same `{names}` more than once: {samples}. Keep one row for each.")
