"""Hashes a row's key alike in two tables, however each spells it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from reconciliation.compute.arrays import Hashes, Ints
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

    def hashes(self, batch: ClassedBatch, seed: int = 0) -> Hashes:
        """Another seed gives hashes that have nothing to do with these."""
        columns: list[Coded | Ints] = [Coded(batch.local, pa.array(self.by_class[batch.classes]))]
        for key in self.columns:
            numbers = whole_numbers(batch.columns[key]) if key in self.whole_columns else None
            if numbers is not None:
                columns.append(numbers)
            elif key in self.spellings:
                columns.append(respelt(self.spellings[key], labelled(batch.columns[key]).compact()))
            else:
                columns.append(labelled(batch.columns[key]).with_text())
        return hash_rows(columns, len(batch.local), seed)
