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
    follows: np.ndarray  # 1 for a row without an opinion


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
            correction += 0 if weighed.offset is None else rows.variance * weighed.offset
            variance = rows.variance / model.class_terms.importance[columns]
            lower = np.broadcast_to(rows.lower, len(classes))
            pieces.append(
                [
                    rows.base,
                    correction,
                    variance,
                    lower,
                    batch[layout.value].to_numpy(),
                    model.class_terms.follows[columns],
                ]
            )
    return WeighedRows(*np.hstack(pieces))


def nearly_costless(weights, follows, ties):
    """Weights under which the followers give way 1e11 times as much as any other row of their ties.

    That comes to the same as two stages, and Clarabel cannot take a weight of zero.
    """
    follows = follows > 0
    of_others, of_followers = ties**2 @ (~follows / weights), ties**2 @ (follows / weights)
    ratios = np.divide(of_others, of_followers, out=np.zeros(len(ties)), where=of_followers > 0)
    return np.where(follows, weights / (1e11 * (ratios.max(initial=0) or 1)), weights)
