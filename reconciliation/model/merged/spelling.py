"""How each merged table spells the labels of its series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.alignment.row_keys import RowKeys, Spellings
from reconciliation.data.layout import Layout
from reconciliation.data.spellings import respelt
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.sources.parts import Batch, labelled

_FILE = "merged/spellings"
_FIELDS = ("table", "column", "label", "usual")


@dataclass(frozen=True)
class SeriesSpelling:
    whole_columns: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by table, as `RowKeys` has them
    spellings: Mapping[str, Spellings] = field(default_factory=dict)

    def row_keys(self, layout: Layout, by_class: Ints) -> RowKeys:
        table = layout.table
        return RowKeys(layout.series_columns, by_class, self.whole_columns[table], self.spellings.get(table, {}))

    def in_words_of(self, partner: str, table: str, batch: Batch) -> Batch:
        """Give the columns of a table's batch that the partner spells otherwise, as it does."""
        own, theirs, columns = self.spellings.get(table, {}), self.spellings.get(partner, {}), {}
        for key in batch.keys() & {*own, *theirs}:
            usual = respelt(own.get(key, {}), labelled(batch[key]).compact())
            columns[key] = respelt({new: old for old, new in theirs.get(key, {}).items()}, usual).to_arrow()
        return columns

    def store(self) -> Stored:
        records = [
            (table, column, label, usual)
            for table, by_column in self.spellings.items()
            for column, labels in by_column.items()
            for label, usual in labels.items()
        ]
        lines = pa.table([pa.array([record[n] for record in records], pa.string()) for n in range(4)], _FIELDS)
        settings = {table: {"whole_columns": list(columns)} for table, columns in self.whole_columns.items()}
        return Stored(settings, keys={_FILE: Keys.from_arrow(lines, _FIELDS)})

    @staticmethod
    def load(files: StoredFiles) -> "SeriesSpelling":
        spellings: dict[str, dict[str, dict[str, str]]] = {}
        columns = files.keys(_FILE).to_arrow()
        for table, column, label, usual in zip(*(columns[name].to_pylist() for name in _FIELDS)):
            spellings.setdefault(table, {}).setdefault(column, {})[label] = usual
        return SeriesSpelling(files.setting("whole_columns"), spellings)
