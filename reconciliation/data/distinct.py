"""The distinct rows of some columns of a batch."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays._keys import Numbering
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.keys import Coded, Keys, as_text, whole_numbers
from reconciliation.compute.workers import Workers
from reconciliation.sources.parts import Part, PinnedTable, labelled


def comparable(column: pa.Array) -> Ints:
    """Integers that are equal where the labels are: Arrow's own buffer, for text, dates and whole numbers."""
    values = whole_numbers(column)
    return labelled(column).codes if values is None else values


def distinct_rows(columns: Mapping[str, pa.Array], rows: int) -> tuple[Ints, Keys]:
    """Each row's number among the distinct ones, and their labels as text, among which some may be unused."""
    numbers, firsts = group([comparable(column) for column in columns.values()], rows)
    return numbers, Keys({key: _labels_at(column, firsts) for key, column in columns.items()}, len(firsts))


def _labels_at(column: pa.Array, rows: Ints) -> Coded:
    if (values := whole_numbers(column)) is None:
        codes, labels = labelled(column)
        return Coded(codes[rows], as_text(labels))
    distinct = Numbering()
    codes = distinct.add(values[rows].astype(np.int64))
    kind = pa.date32() if pa.types.is_date32(column.type) else pa.int64()
    own = distinct.keys().astype(f"i{kind.byte_width}", copy=False)
    return Coded(codes, as_text(pa.Array.from_buffers(kind, len(own), [None, pa.py_buffer(own)])))


def labels_of(source: PinnedTable, key: str, workers: Workers) -> pa.Array:
    parts = workers.map(f"Reading the labels of {source.name}", _part_labels, key, source.parts())
    return pa.chunked_array(parts, pa.string()).unique()


def _part_labels(key: str, part: Part) -> pa.Array:
    found = [_firsts_of_runs(batch[key]) for batch in part.batches([key])]
    return pa.chunked_array([labelled(column).used_labels() for column in found], pa.string()).unique()


def _firsts_of_runs(column: pa.Array) -> pa.Array:
    labels = comparable(column)
    return column.take(np.flatnonzero(np.append(True, labels[1:] != labels[:-1])))
