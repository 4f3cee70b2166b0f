"""Numbers many rows by their keys, where those fill a good part of all combinations of their labels."""

import math
from collections.abc import Sequence

import numpy as np

from reconciliation.compute.arrays import Ints, taken
from reconciliation.compute.arrays._keys import TextNumbering
from reconciliation.compute.arrays._sparse import add_gathered, number_cells
from reconciliation.compute.arrays.buffers import text_buffers
from reconciliation.compute.arrays.keys import KeyIndex, Keys, narrow

_MOST_CELLS = 2**23
_MOST_CELLS_A_KEY = 4  # at which it takes less memory than hashing


class GridIndex:
    """Remembers the numbers of keys in an array with an axis for each column, which spares hashing each row.

    4,000 SKUs in 52 weeks take 208,000 cells. An index that would take too many forgets all. Threads can share one only
    to `find`.
    """

    def __init__(self, columns: Sequence[str]) -> None:
        self._labels = {name: TextNumbering() for name in columns}
        self._grid: Ints | None = np.full([1] * len(columns), -1, np.int32)  # each axis begins with unknown labels
        self.size = 0

    @staticmethod
    def of(keys: Keys) -> "GridIndex":
        """Give distinct keys their row numbers."""
        index = GridIndex(list(keys.columns))
        index.add(keys)
        return index

    def find(self, keys: Keys) -> Ints:
        """Give each key's number, or -1 if that is not remembered."""
        if self._grid is None:
            return np.full(keys.size, -1, np.int32)
        return taken(self._grid.ravel(), self._cells(keys, self._places(keys, adding=False), self._grid.shape))

    def add(self, keys: Keys) -> Ints | None:
        """Give each key's number, which is the next one for a new key. Give None once there are too many cells."""
        places = self._places(keys, adding=True)
        shape = [len(labels) + 1 for labels in self._labels.values()]
        if self._grid is None or math.prod(shape) > _MOST_CELLS:
            self._grid = None
            return None
        if shape != list(self._grid.shape):
            growth = [(0, new - old) for new, old in zip(shape, self._grid.shape)]
            self._grid = np.pad(self._grid, growth, constant_values=-1)
        numbers = self._cells(keys, places, shape)
        self.size = number_cells(numbers, self._grid.ravel(), self.size)
        return numbers

    def __getstate__(self) -> tuple[dict[str, tuple[bytes, bytes]], Ints | None, int]:
        return {name: labels.buffers() for name, labels in self._labels.items()}, self._grid, self.size

    def __setstate__(self, state: tuple[dict[str, tuple[bytes, bytes]], Ints | None, int]) -> None:
        buffers, self._grid, self.size = state
        self._labels = {name: TextNumbering() for name in buffers}
        for name, labels in self._labels.items():
            offsets, data = buffers[name]
            labels.numbers(np.frombuffer(offsets, np.int32), np.frombuffer(data, np.uint8), True)

    def _places(self, keys: Keys, adding: bool) -> list[Ints]:
        """Give the place of each column's labels along its axis."""
        return [
            labels.numbers(*text_buffers(keys.columns[name].labels), adding) + 1
            for name, labels in self._labels.items()
        ]

    def _cells(self, keys: Keys, places: Sequence[Ints], shape: Sequence[int]) -> Ints:
        cells = np.zeros(keys.size, np.int32)
        for axis, name in enumerate(self._labels):
            add_gathered(cells, narrow(places[axis] * math.prod(shape[axis + 1 :])), narrow(keys.columns[name].codes))
        return cells


def smallest_index(keys: Keys) -> GridIndex | KeyIndex:
    """Index distinct keys by their row numbers, to `find` only."""
    cells = math.prod(len(column.labels) + 1 for column in keys.columns.values())
    return GridIndex.of(keys) if cells <= min(_MOST_CELLS, _MOST_CELLS_A_KEY * keys.size) else KeyIndex(keys)
