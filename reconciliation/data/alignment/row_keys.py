"""Hashes a row's key alike in two tables, however each spells it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from reconciliation.compute.arrays import Hashes, Ints, taken
from reconciliation.compute.arrays.hashing import hash_rows
from reconciliation.compute.arrays.keys import Coded, whole_numbers
from reconciliation.data.scanner import ClassedBatch
from reconciliation.data.spellings import respelt
from reconciliation.sources.parts import labelled

Spellings = Mapping[str, Mapping[str, str]]  # by column, the usual spelling of the labels that a table spells otherwise


@dataclass(frozen=True, eq=False)
class RowKeys:
    """A key is the labels of a series, and a number that stands for the period of the row's class."""

    columns: Sequence[str]
    by_class: Ints
    whole_columns: Sequence[str] = ()  # those that hold integers in all tables, which spares turning them into text
    spellings: Spellings = field(default_factory=dict)

    def hashes(self, batch: ClassedBatch) -> Hashes:
        return hash_rows(self._coded(batch), len(batch.local))

    def hashes_and_checks(self, batch: ClassedBatch) -> tuple[Hashes, Ints]:
        """Add 32 bits of another hash. Among a billion keys, two would share the first 64 in one table out of 37."""
        columns, rows = self._coded(batch), len(batch.local)
        return hash_rows(columns, rows), hash_rows(columns, rows, seed=1).astype(np.uint32)

    def _coded(self, batch: ClassedBatch) -> list[Coded | Ints]:
        columns: list[Coded | Ints] = [taken(self.by_class[batch.classes], batch.local)]
        for key in self.columns:
            numbers = whole_numbers(batch.columns[key]) if key in self.whole_columns else None
            if numbers is not None:
                columns.append(numbers)
            elif key in self.spellings:
                columns.append(respelt(self.spellings[key], labelled(batch.columns[key]).compact()))
            else:
                columns.append(labelled(batch.columns[key]).with_text())
        return columns
