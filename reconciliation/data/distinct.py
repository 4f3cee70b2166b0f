"""Finds the distinct rows of some columns of a batch, and the distinct labels of one column of a table."""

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
    """Give integers that are equal where the labels are. For text, dates and whole numbers, nothing is copied."""
    values = whole_numbers(column)
    return labelled(column).codes if values is None else values


def distinct_rows(columns: Mapping[str, pa.Array], rows: int) -> tuple[Ints, Keys]:
    """Give each row's number among the distinct rows, and those rows as text. Some of their labels may be unused."""
    numbers, first_rows = group([comparable(column) for column in columns.values()], rows)
    labels = {key: _labels_of_rows(column, first_rows) for key, column in columns.items()}
    return numbers, Keys(labels, len(first_rows))


def _labels_of_rows(column: pa.Array, rows: Ints) -> Coded:
    values = whole_numbers(column)
    if values is None:
        codes, labels = labelled(column)
        return Coded(codes[rows], as_text(labels))
    # Numbers and dates are made distinct first, so that each is turned into text only once.
    numbering = Numbering()
    codes = numbering.add(values[rows].astype(np.int64))
    arrow_type = pa.date32() if pa.types.is_date32(column.type) else pa.int64()
    distinct = numbering.keys().astype(f"i{arrow_type.byte_width}", copy=False)
    labels = pa.Array.from_buffers(arrow_type, len(distinct), [None, pa.py_buffer(distinct)])
    return Coded(codes, as_text(labels))


def labels_of(source: PinnedTable, key: str, workers: Workers) -> pa.Array:
    """Read one column of a table, and give its distinct labels as text."""
    by_part = workers.map(f"Reading the labels of {source.name}", _part_labels, key, source.parts())
    return pa.chunked_array(by_part, pa.string()).unique()


def _part_labels(key: str, part: Part) -> pa.Array:
    columns = [_without_repeats(batch[key]) for batch in part.batches([key])]
    return pa.chunked_array([labelled(column).used_labels() for column in columns], pa.string()).unique()


def _without_repeats(column: pa.Array) -> pa.Array:
    """Drop each row that repeats the one before it, which in a sorted file is nearly every row."""
    labels = comparable(column)
    is_new = np.append(True, labels[1:] != labels[:-1])
    return column.take(np.flatnonzero(is_new))
