"""Reads a merged table's rows with the numbers that its partners have for the same keys.

Sales and finance are merged. Then each batch of sales can have finance's `units` beside its own, with NaN where finance
has no such row, and a label that says which of the two have the row.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.data.alignment.files import AlignedColumns
from reconciliation.data.layout import Layout
from reconciliation.sources.parts import Batch, length
from reconciliation.storage import Location

_PREFIX = "\x00"  # which no table's own column has


def partner_key(partner: str, key: str) -> str:
    """Give the key under which a batch has one of a partner's columns."""
    return f"{_PREFIX}{partner}/{key}"


def own_keys(layout: Layout, keys: Iterable[str]) -> list[str]:
    """Leave out the columns that are not in the table's own files."""
    return [key for key in keys if not key.startswith(_PREFIX) and key != layout.presence_column]


class Aligned(NamedTuple):
    """Where the columns are that merged tables have been given."""

    folder: Location
    values: Mapping[str, str]  # by table, the key of its value column

    @staticmethod
    def within(folder: Location, layouts: Mapping[str, Layout]) -> "Aligned":
        return Aligned(folder, {name: layout.value for name, layout in layouts.items()})

    def of(self, table: str, partner: str) -> Location:
        return self.folder / f"{table}/{partner}"


@dataclass(frozen=True, eq=False)
class Partners:
    layout: Layout
    aligned: Aligned

    def beside(self, part: int, batches: Iterable[Batch], keys: Sequence[str]) -> Iterator[Batch]:
        """Add to all batches of a part those of the keys that are not the table's own."""
        wants_presence, readers = self.layout.presence_column in keys, {}
        for partner in self.layout.partners:
            prefix = partner_key(partner, "")
            columns = {key.removeprefix(prefix) for key in keys if key.startswith(prefix)}
            columns.update([self.aligned.values[partner]] if wants_presence else [])
            if columns:
                readers[partner] = AlignedColumns(self.aligned.of(self.layout.table, partner), part, sorted(columns))
        for batch in batches:
            rows, batch = length(batch), dict(batch)
            for partner, reader in readers.items():
                batch |= {partner_key(partner, key): column for key, column in reader.take(rows).items()}
            if wants_presence:
                batch[self.layout.presence_column or ""] = self._presence(batch)
            yield batch

    def _presence(self, batch: Batch) -> pa.Array:
        """Each partner doubles the labels, and adds its name to the second half."""
        codes, holders = np.zeros(length(batch), np.int32), [{self.layout.table}]
        for partner in self.layout.partners:
            has_row = ~np.isnan(batch[partner_key(partner, self.aligned.values[partner])].to_numpy())
            codes += has_row * np.int32(len(holders))
            holders += [tables | {partner} for tables in holders]
        labels = [" & ".join(table for table in self.layout.merged if table in tables) for tables in holders]
        return pa.DictionaryArray.from_arrays(codes, labels, safe=False)
