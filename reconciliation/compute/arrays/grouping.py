"""Numbers the distinct rows of integer columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays._cycles import CHUNK_ROWS, fill_cycles, find_lags
from reconciliation.compute.arrays._keys import Numbering, direct_limit, extremes, number_pairs
from reconciliation.compute.arrays.buffers import batch_array

_WORTH_A_SEARCH = 4096  # rows, for chunks that repeat earlier ones
_WIDEST_SPAN = 2**31 - 1


class _Digit(NamedTuple):
    """A column whose values are among the `span` integers from `low` on."""

    values: Ints
    low: int
    span: int


def group(columns: Sequence[Ints], rows: int) -> tuple[Ints, Ints]:
    """Number the distinct rows as they come, and return each row's number and the first row with each.

    The column [7, 3, 7, 5] gives the numbers [0, 1, 0, 2] and the first rows [0, 1, 3].
    """
    columns = [np.ascontiguousarray(column, np.int64 if column.itemsize > 4 else np.int32) for column in columns]
    if rows < _WORTH_A_SEARCH:
        return _by_look_up(columns, rows)
    lags = find_lags(columns, rows)
    fresh_chunks = np.flatnonzero(lags == 0)
    if 2 * len(fresh_chunks) > len(lags):
        return _by_look_up(columns, rows)

    # Most chunks repeat earlier rows, and can copy their numbers.
    fresh_rows = (fresh_chunks[:, None] * CHUNK_ROWS + np.arange(CHUNK_ROWS)).ravel()
    fresh_rows = fresh_rows[fresh_rows < rows]
    fresh_numbers, firsts = _by_look_up([column[fresh_rows] for column in columns], len(fresh_rows))
    numbers = batch_array(rows, np.int32)
    fill_cycles(lags, fresh_numbers, numbers)
    return numbers, fresh_rows[firsts]


def _by_look_up(columns: Sequence[Ints], rows: int) -> tuple[Ints, Ints]:
    """Group rows by appending each column to their numbers, as one more digit.

    Renumbering in between keeps the numbers few enough to be looked up without hashing.
    """
    numbers = batch_array(rows, np.int32)
    numbers.fill(0)
    if not rows:
        return numbers, np.zeros(0, np.int32)
    count = 1
    firsts = np.zeros(1, np.int32)
    digits = [digit for digit in map(_as_digit, columns) if digit.span > 1]
    for place, digit in enumerate(digits):
        is_last = place == len(digits) - 1
        has_room_for_next = not is_last and count * digit.span * digits[place + 1].span <= direct_limit(rows)
        if has_room_for_next:
            number_pairs(numbers, count, digit.values, digit.low, digit.span, False)
            count *= digit.span
        else:
            firsts = number_pairs(numbers, count, digit.values, digit.low, digit.span, True)
            count = len(firsts)
    return numbers, firsts


def _as_digit(values: Ints) -> _Digit:
    """Find a column's range. If that is too wide, its distinct values are numbered first."""
    low, high = extremes(values)
    if high - low < _WIDEST_SPAN:
        return _Digit(values, low, high - low + 1)
    distinct = Numbering()
    numbers = distinct.add(values.astype(np.int64, copy=False))
    return _Digit(numbers, 0, len(distinct))
