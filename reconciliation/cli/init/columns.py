"""Gathers what one column of a file holds, as far as its rows are read."""

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.errors import Refused
from reconciliation.sources.sheets import looks_like_number
from reconciliation.sources.sheets.values import Numbers
from reconciliation.sources.totals import is_total
from reconciliation.text import plain_number

_FIRST_ROWS = 5_000
_MOST_LABELS = 20_000
_NUMERIC_SHARE = 0.7  # of the filled cells; a stray `n/a` is for `check` to point out


class Column:
    """A column's first cells, its distinct labels and its total."""

    def __init__(self, name: str) -> None:
        self.cells: list[str] = []  # of the first rows, as text
        self.labels: set[str] = set()
        self.total: float | None = 0.0  # None once a cell is not a number
        self._numbers = Numbers("", name, None)

    @property
    def is_numeric(self) -> bool:
        """Tell whether most cells are numbers, and none is a code such as 007."""
        filled = [cell for cell in self.cells if cell and not is_total(cell)]
        numbers = [cell for cell in filled if looks_like_number(cell)]
        return len(numbers) > _NUMERIC_SHARE * len(filled) and not any(map(_is_zero_padded, filled))

    @property
    def has_whole_numbers(self) -> bool:
        """Tell whether all cells are whole numbers, apart from those of total rows."""
        return all(plain_number(cell).isdigit() or is_total(cell) for cell in set(self.cells) if cell)

    def add(self, cells: pa.Array) -> None:
        """Take in the next rows."""
        texts = texts_of(cells)

        room_for_cells = max(_FIRST_ROWS - len(self.cells), 0)
        self.cells += texts[:room_for_cells].to_pylist()
        room_for_labels = max(_MOST_LABELS - len(self.labels), 0)
        labels = pc.unique(texts)[:room_for_labels].to_pylist()
        self.labels.update(label for label in labels if label)

        if self.total is None:
            return
        try:
            self._numbers.study(texts)
            self.total += pc.sum(self._numbers.read(texts)).as_py() or 0.0
        except Refused:
            self.total = None


def texts_of(cells: pa.Array) -> pa.Array:
    try:
        return cells.cast(pa.string()).fill_null("")
    except pa.ArrowException:  # lists, structs and bytes
        return pa.repeat("?", len(cells))


def _is_zero_padded(cell: str) -> bool:
    return len(cell) > 1 and cell.isdigit() and cell.startswith("0")
