"""Numbers for the distinct rows of integer columns."""

from collections.abc import Sequence

import numpy as np

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays._cycles import CHUNK_ROWS, fill_cycles, find_lags
from reconciliation.compute.arrays._keys import Numbering, direct_limit, extremes, number_pairs
from reconciliation.compute.arrays.buffers import batch_array

_WORTH_A_SEARCH = 4096  # rows


def group(columns: Sequence[Ints], rows: int) -> tuple[Ints, Ints]:
    """Number the distinct rows as they come: each row's number, and the first row with each."""
    columns = [np.ascontiguousarray(column, np.int64 if column.itemsize > 4 else np.int32) for column in columns]
    if rows < _WORTH_A_SEARCH:
        return _by_look_up(columns, rows)
    lags = find_lags(columns, rows)
    fresh_chunks = np.flatnonzero(lags == 0)
    if 2 * len(fresh_chunks) > len(lags):
        return _by_look_up(columns, rows)
    fresh = (fresh_chunks[:, None] * CHUNK_ROWS + np.arange(CHUNK_ROWS)).ravel()
    fresh = fresh[fresh < rows]
    fresh_numbers, firsts = _by_look_up([column[fresh] for column in columns], len(fresh))
    numbers = batch_array(rows, np.int32)
    fill_cycles(lags, fresh_numbers, numbers)
    return numbers, fresh[firsts]


def _by_look_up(columns: Sequence[Ints], rows: int) -> tuple[Ints, Ints]:
    """Columns join the numbers as digits. Renumbering keeps those few enough to be looked up without hashing."""
    numbers, count, firsts = batch_array(rows, np.int32), 1, np.zeros(min(rows, 1), np.int32)
    numbers.fill(0)
    digits = [digit for digit in map(_as_digit, columns if rows else ()) if digit[2] > 1]
    for at, (values, low, span) in enumerate(digits):
        if at + 1 < len(digits) and count * span * digits[at + 1][2] <= direct_limit(rows):
            number_pairs(numbers, count, values, low, span, False)
            count *= span
        else:
            firsts = number_pairs(numbers, count, values, low, span, True)
            count = len(firsts)
    return numbers, firsts


def _as_digit(values: Ints) -> tuple[Ints, int, int]:
    """Values that are equal where these are, their lowest, and the size of their range."""
    low, high = extremes(values)
    if high - low < 2**31 - 1:
        return values, low, high - low + 1
    distinct = Numbering()
    return distinct.add(values.astype(np.int64, copy=False)), 0, len(distinct)
