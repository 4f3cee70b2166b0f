"""The objective that a release has stored, row by row."""

from typing import NamedTuple

import numpy as np

from reconciliation.data.measures import price_of_each_row
from reconciliation.release.reading import Opened


class WeighedRows(NamedTuple):
    """The rows of all tables, end to end."""

    base: np.ndarray
    correction: np.ndarray  # of the base, by what was learned
    variance: np.ndarray
    lower: np.ndarray
    released: np.ndarray


def weighed_rows(out):
    opened, pieces = Opened(out), []
    model = opened.model
    for name, table in model.tables.items():
        layout = table.layout
        for batch, classes in opened.rows(name):
            delivered = batch | {layout.value: batch[layout.base_name]}
            weighed = model.reader(name).weighed(table.scanner.classed(delivered))
            rows, columns = weighed.rows(), model.columns[name].start + classes
            offsets = model.columns.of_table(name, model.class_terms.offset)
            correction = rows.variance * price_of_each_row(offsets, classes, weighed.factors)
            variance = rows.variance / model.class_terms.importance[columns]
            lower = np.broadcast_to(rows.lower, len(classes))
            pieces.append([rows.base, correction, variance, lower, batch[layout.value].to_numpy()])
    return WeighedRows(*np.hstack(pieces))
