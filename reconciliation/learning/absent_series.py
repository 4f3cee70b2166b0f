"""Finds the past classes whose actuals count other series than their forecasts did.

A team forecast three SKUs of Toys at 100 each. One has moved to Garden since, and the actuals file all its sales
there. Toys then seem to have sold a third too little, and Garden too much. Neither is an error of any team's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Hashes, Ints, sums
from reconciliation.data.actuals.gaps import FEW_UNITS
from reconciliation.learning.outline import Outline

MOST_MISMATCH = 0.05  # of a class's forecast
_STANDS_OUT = 1.5  # times its table's absent share: a range that all groups partly fail to sell is a true bias


class MatchedRows(NamedTuple):
    """A table's rows in the scored classes of one snapshot, in the measure of the actuals."""

    owner: Ints  # each row's class in the outline
    series: Hashes
    base: Floats
    sold: Floats
    has_actual: Flags  # which can be zero


def series_with_actuals(by_snapshot: Sequence[MatchedRows]) -> Hashes:
    return np.unique(np.concatenate([rows.series[rows.has_actual] for rows in by_snapshot]))


def mismatches(outline: Outline, rows: MatchedRows, known_series: Hashes, actual: Floats) -> Floats:
    """Give the share of each class's forecast that its actual lacks, or minus the share that it has in excess.

    `actual` goes by class. Sales that meet no row count only as far as absent series explain them: the rest are new.
    """
    classes, size = len(outline.base), abs(outline.base)
    absent = sums(rows.owner, abs(rows.base) * ~np.isin(rows.series, known_series), classes)
    absent[absent <= _STANDS_OUT * absent.sum() / (abs(rows.base).sum() or 1) * size] = 0
    if not (rows.sold % 1).any():
        absent[absent < FEW_UNITS] = 0  # a slow mover can well have sold nothing
    if not absent.any():
        return absent
    has_rows = np.bincount(rows.owner, minlength=classes) > 0
    excess = np.maximum(actual - sums(rows.owner, rows.sold, classes), 0) * has_rows
    excess *= min(absent.sum() / (excess.sum() or 1), 1)
    shares = np.divide(absent - excess, size, out=np.zeros(classes), where=size > 0)
    return _passed_on(outline, shares, outline.table[rows.owner[0]])


def _passed_on(outline: Outline, shares: Floats, table: int) -> Floats:
    """Give the other tables' classes the shares of the keys that tie them to this table, directly or not."""
    matrix, is_reached = abs(outline.matrix), outline.table == table
    while True:
        sizes = abs(outline.base) * is_reached
        volume = matrix @ sizes
        by_key = np.divide(matrix @ (shares * sizes), volume, out=np.zeros(len(volume)), where=volume > 0)
        weight = matrix.T @ (volume > 0)
        is_new = (weight > 0) & ~is_reached
        if not is_new.any():
            return shares
        shares = np.divide(matrix.T @ by_key, weight, out=shares.copy(), where=is_new)
        is_reached = is_reached | np.isin(outline.table, outline.table[is_new])
