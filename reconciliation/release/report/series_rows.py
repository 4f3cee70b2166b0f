"""The pass that gathers some series' rows, for the report."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays._keys import Numbering
from reconciliation.compute.arrays.keys import Keys, as_text, positions, whole_numbers
from reconciliation.data.class_cache import classified
from reconciliation.data.distinct import distinct_rows
from reconciliation.data.rows import numbers
from reconciliation.data.scanner import Scanner
from reconciliation.output.write import optimum
from reconciliation.output.written import written_part
from reconciliation.sources.parts import Part, labelled
from reconciliation.storage import Location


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
    shadow_price: Floats | None  # where the written values follow from it, which spares reading them from the disk
    dtype: str
    labels: Sequence[str] | None = None  # the rows that are wanted have one in the last column outside the class


def _has_label(column: pa.Array, labels: Sequence[str]) -> Ints:
    wanted = pa.array(labels, pa.string())
    if (values := whole_numbers(column)) is not None:
        (known := Numbering()).add(np.asarray(whole_numbers(wanted.cast(column.type)), np.int64))
        return np.flatnonzero(known.find(values.astype(np.int64, copy=False)) >= 0)
    codes, own = labelled(column)
    return np.flatnonzero((positions(as_text(own), wanted) >= 0)[codes])


def series_rows(job: Gathering, part: Part) -> list[SeriesRows]:
    layout, found, start = job.scanner.layout, [], 0
    written = cache(partial(_written_values, job, part))
    columns = [*layout.within_class, *layout.number_columns]
    for batch, local, classes in classified(job.scanner, job.cache, part, columns):
        rows = np.arange(len(local)) if job.labels is None else _has_label(batch[layout.within_class[-1]], job.labels)
        if len(rows):
            chosen = {key: batch[key].take(rows) for key in columns}
            own, keys = distinct_rows({key: chosen[key] for key in layout.within_class}, len(rows))
            if job.shadow_price is None:
                values = numbers(written().take(start + rows).combine_chunks())
            else:
                values = optimum(job.scanner, job.shadow_price, chosen, local[rows], classes, job.dtype).astype(float)
            found.append(SeriesRows(classes[local[rows]], keys.take(own), numbers(chosen[layout.value]), values))
        start += len(local)
    return found


def _written_values(job: Gathering, part: Part) -> pa.ChunkedArray:
    layout = job.scanner.layout
    batches = written_part(layout.table, layout.names, job.release, part.number).batches([layout.value])
    return pa.chunked_array([batch[layout.value] for batch in batches])
