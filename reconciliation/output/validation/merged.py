"""Proves the ties of merged tables, which have too many rows to be compared key by key.

Each table adds up a hash of every row that it shares with a partner: of the key, the written value, and both tables'
numbers. The two sums are equal only if the values are, and if each was given the other's true numbers. That done, the
rows are as good as one, and its distance from the optimum counts in the duality gap.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from reconciliation.compute.arrays import Floats, Hashes
from reconciliation.compute.arrays._hashing import add_numbers, sum_mixed
from reconciliation.data.alignment.row_keys import RowKeys
from reconciliation.data.rows import floats
from reconciliation.data.scanner import ClassedBatch
from reconciliation.model.merged.rows import Member, MergedReader, as_given
from reconciliation.model.model import Model
from reconciliation.model.rows import RowBatch
from reconciliation.output.step import Inspection, Inspector
from reconciliation.output.validation._validate import tally_excess
from reconciliation.output.validation.figures import Check
from reconciliation.sources.parts import Batch
from reconciliation.text import listed

if TYPE_CHECKING:
    from reconciliation.output.validation.proof import Measurements

_SEED = 2  # which matching has not used, so that a false match shows
_SALT = 2**40  # beyond the positions of the key's columns


def merge_inspectors(model: Model, table: str, prices: Floats, is_float32: bool) -> list[Inspector]:
    reader = model.reader(table)
    if not (model.merging and isinstance(reader, MergedReader)):
        return []
    return [_MergeInspector(reader, model.merging.row_keys(reader.layout), prices, is_float32)]


@dataclass(frozen=True, eq=False)
class _MergeInspector(Inspector):
    reader: MergedReader
    keys: RowKeys
    prices: Floats
    is_float32: bool

    def inspect(self, batch: RowBatch, written: Batch, optimum: Floats) -> Inspection:
        prices, classes = batch.price_table(self.prices), len(batch.classes)
        moved, by_class = tally_excess(batch.solved, optimum, batch.local, *prices, classes, self.is_float32)
        [own] = (member for member in self.reader.members if member.layout.table == self.reader.layout.table)
        tables = np.sum([member.classes[batch.classes] >= 0 for member in self.reader.members], axis=0)
        excess = by_class / (tables * own.importance)
        return Inspection(
            {"held rows moved": moved},
            {"excess": np.pad(excess[None], ((0, len(batch.factors)), (0, 0)))},
            fingerprints=dict(self._fingerprints(batch, written, own)),
        )

    def _fingerprints(self, batch: RowBatch, written: Batch, own: Member) -> Iterator[tuple[str, int]]:
        keys = self.keys.hashes(ClassedBatch(written, batch.local, batch.classes), _SEED)
        _add_column(keys, floats(written[own.layout.value]), 0)
        self._add_numbers(keys, batch, own)
        for partner in (member for member in self.reader.members if member is not own):
            hashes, is_shared = keys.copy(), partner.classes[batch.classes] >= 0
            self._add_numbers(hashes, batch, partner)
            yield partner.layout.table, sum_mixed(hashes if is_shared.all() else hashes[is_shared[batch.local]], 0, 0)

    def _add_numbers(self, hashes: Hashes, batch: RowBatch, member: Member) -> None:
        place = list(member.layout.merged).index(member.layout.table)
        inputs = self.reader.objective.row_inputs(member.layout)
        for number, (key, given) in enumerate(self.reader.keys_of(member).items(), 1):
            _add_column(hashes, as_given(member.layout, inputs, key, batch.columns[given]), (place << 16) + number)


def _add_column(hashes: Hashes, values: NDArray[Any], position: int) -> None:
    words = values.astype(np.int32) if values.dtype == bool else values.view(f"i{values.itemsize}")
    add_numbers(hashes, words, _SALT + position)


def check_merged(measurements: "Measurements") -> Iterator[Check]:
    tallies, differing = measurements.tallies, []
    groups = dict.fromkeys(tuple(layout.merged) for layout in measurements.model.layouts if layout.merged)
    for first, second in (pair for group in groups for pair in combinations(group, 2)):
        if tallies[first].fingerprints.get(second, 0) != tallies[second].fingerprints.get(first, 0):
            differing.append(f"{first} and {second}")
    differing += [table for table, tally in tallies.items() if tally["held rows moved"]]  # as a zero for an absent row
    if groups:
        meaning = "Ties of single rows that do not hold for all of them"
        yield Check.of("merged", meaning, len(differing), 0, f"See {listed(differing, separator='; ')}.")
