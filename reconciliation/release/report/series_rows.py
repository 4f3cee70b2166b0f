"""The pass that gathers some series' rows, for the report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays._keys import Numbering
from reconciliation.compute.arrays.keys import Keys, as_text, positions, whole_numbers
from reconciliation.data.distinct import distinct_rows
from reconciliation.data.rows import numbers
from reconciliation.limits import Limits
from reconciliation.model.rows import RowReader
from reconciliation.output.written import written_part
from reconciliation.sources.parts import Part, labelled
from reconciliation.storage import Location


class SeriesRows(NamedTuple):
    classes: Ints
    within: Keys  # their labels outside the class
    base: Floats
    values: Floats

    @staticmethod
    def joined(pieces: Sequence["SeriesRows"]) -> "SeriesRows":
        if len(pieces) == 1:
            return pieces[0]
        classes, within, base, values = zip(*pieces)
        return SeriesRows(np.concatenate(classes), Keys.joined(within), np.concatenate(base), np.concatenate(values))

    def take(self, rows: Ints) -> "SeriesRows":
        return SeriesRows(self.classes[rows], self.within.take(rows), self.base[rows], self.values[rows])


@dataclass(frozen=True, eq=False)
class SeriesReader:
    rows: RowReader
    release: Location
    class_cache: Location | None
    prices: Floats | None  # if the written values follow from them, which spares reading those from the disk
    dtype: str
    limits: Limits
    labels: Sequence[str] | None = None  # the rows that are wanted have one in the last column outside the class


def read_series_rows(reader: SeriesReader, part: Part) -> list[SeriesRows]:
    """Gather a part's wanted rows, batch by batch."""
    layout = reader.rows.layout
    written: pa.ChunkedArray | None = None
    pieces, end = [], 0
    for batch in reader.rows.classed_batches(part, reader.class_cache, layout.within_class):
        start, end = end, end + len(batch.local)
        if reader.labels is None:
            rows = np.arange(len(batch.local))
        else:
            rows = _rows_with(reader.labels, batch.columns[layout.within_class[-1]])
        if not len(rows):
            continue
        wanted = batch.take(rows)
        if reader.prices is not None:
            values = reader.rows.weighed(wanted).optimum(reader.prices, reader.dtype).astype(float)
        else:
            written = _written_values(reader, part) if written is None else written
            values = numbers(written.take(start + rows).combine_chunks())
        key_of_row, keys = distinct_rows({key: wanted.columns[key] for key in layout.within_class}, len(rows))
        pieces.append(SeriesRows(wanted.owner, keys.take(key_of_row), numbers(wanted.columns[layout.value]), values))
    return pieces


def _rows_with(labels: Sequence[str], column: pa.Array) -> Ints:
    wanted = pa.array(labels, pa.string())
    values = whole_numbers(column)
    if values is None:
        codes, present = labelled(column)
        return np.flatnonzero((positions(as_text(present), wanted) >= 0)[codes])
    numbering = Numbering()
    numbering.add(np.asarray(whole_numbers(wanted.cast(column.type)), np.int64))
    return np.flatnonzero(numbering.find(values.astype(np.int64, copy=False)) >= 0)


def _written_values(reader: SeriesReader, part: Part) -> pa.ChunkedArray:
    layout = reader.rows.layout
    written = written_part(layout.table, dict(layout.names), reader.release, part.number, reader.limits)
    return pa.chunked_array([batch[layout.value] for batch in written.batches([layout.value])])
