"""The pass that gathers some series' rows, for the report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.arrays import Floats, Ints
from reconciliation.arrays.keys import Keys, as_text, positions, whole_numbers
from reconciliation.passes.class_cache import classified
from reconciliation.passes.distinct import distinct_rows
from reconciliation.passes.numbers import numbers
from reconciliation.passes.scanner import Scanner
from reconciliation.storage import Location
from reconciliation.tables.source import Part, labelled
from reconciliation.tables.written import written_part


class SeriesRows(NamedTuple):
    classes: Ints
    within: Keys  # their labels outside the class
    base: Floats
    values: Floats


@dataclass(frozen=True)
class Gathering:
    scanner: Scanner
    release: Location
    cache: Location | None
    labels: Sequence[str] | None  # the rows that are wanted have one of these in the last column outside the class


def _has_label(column: pa.Array, labels: Sequence[str]) -> Ints:
    wanted = pa.array(labels, pa.string())
    if (values := whole_numbers(column)) is not None:
        return np.flatnonzero(np.isin(values, np.asarray(whole_numbers(wanted.cast(column.type)))))
    codes, own = labelled(column)
    return np.flatnonzero((positions(as_text(own), wanted) >= 0)[codes])


def series_rows(job: Gathering, part: Part) -> list[SeriesRows]:
    layout, found, start = job.scanner.layout, [], 0
    for batch, local, classes in classified(job.scanner, job.cache, part, [*layout.within_class, layout.value]):
        rows = np.arange(len(local)) if job.labels is None else _has_label(batch[layout.within_class[-1]], job.labels)
        if len(rows):
            own, keys = distinct_rows({key: batch[key].take(rows) for key in layout.within_class}, len(rows))
            found.append((classes[local[rows]], keys.take(own), numbers(batch[layout.value].take(rows)), start + rows))
        start += len(local)
    if not found:
        return []
    written = written_part(layout.table, layout.names, job.release, part.number).batches([layout.value])
    values = pa.chunked_array([batch[layout.value] for batch in written])
    return [
        SeriesRows(classes, within, base, numbers(values.take(places).combine_chunks()))
        for classes, within, base, places in found
    ]
