"""The pass that lists the labels of a merged table's series. Only rows without a partner call for it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Flags
from reconciliation.compute.arrays.keys import KeyIndex, Keys
from reconciliation.compute.workers import Pass
from reconciliation.data.class_cache import classed_batches
from reconciliation.data.inputs import Workspace
from reconciliation.data.scanner import Scanner, row_keys
from reconciliation.errors import Refused
from reconciliation.sources.parts import Part, PinnedTable, labelled
from reconciliation.storage import Location

_SAMPLES = 3


class Labels(NamedTuple):
    by_column: Mapping[str, pa.Array]  # distinct, as text
    samples: list[dict[str, str | None]]  # the keys of the first few rows


def labels_in(table: PinnedTable, scanner: Scanner, classes: Flags, workspace: Workspace) -> Labels:
    """List those of the rows in some classes."""
    layout, samples = scanner.layout, list[dict[str, str | None]]()
    indexes = {key: KeyIndex.empty([key]) for key in layout.series_columns}

    def merge(_: Part, of_part: Labels) -> None:
        samples.extend(of_part.samples[: _SAMPLES - len(samples)])
        for key, labels in of_part.by_column.items():
            indexes[key].add(Keys({key: labelled(labels)}, len(labels)))
            if indexes[key].size > workspace.limits.classes:
                raise Refused(
                    f"{' and '.join(layout.merged)} do not have the same keys, and `{layout.name_of(key)}` has too "
                    f"many labels to compare their spelling: the limit is {workspace.limits.classes:,}. Deliver the "
                    "same keys in each, or tie them on fewer columns with `agree` and `by`."
                )

    job = scanner, classes, workspace.class_cache
    workspace.workers.run(Pass(f"Listing the labels of {table.name}", _labels_in_part, job, table.parts(), merge))
    return Labels({key: index.keys().columns[key].labels for key, index in indexes.items()}, samples)


def _labels_in_part(job: tuple[Scanner, Flags, Location | None], part: Part) -> Labels:
    scanner, classes, class_cache = job
    layout, samples = scanner.layout, list[dict[str, str | None]]()
    pieces = {key: [pa.array([], pa.string())] for key in layout.series_columns}
    for batch in classed_batches(scanner, class_cache, part, layout.dimensions):
        rows = np.flatnonzero(classes[batch.classes][batch.local])
        if len(rows):
            samples = samples or row_keys(layout, batch.columns, rows[:_SAMPLES])
            for key, labels in pieces.items():
                labels.append(labelled(batch.columns[key]).take(rows).used_labels())
    return Labels({key: pa.concat_arrays(labels).unique() for key, labels in pieces.items()}, samples)
