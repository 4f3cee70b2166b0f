"""What one column of a file holds, as far as its rows were read."""

from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.errors import Refused
from reconciliation.sources.sheets import looks_like_number
from reconciliation.sources.sheets.values import Numbers
from reconciliation.text import plain_number

_FIRST_ROWS = 5_000
_MOST_LABELS = 20_000


@dataclass
class Column:
    name: str
    cells: list[str] = field(default_factory=list)  # of the first rows
    labels: set[str] = field(default_factory=set)
    total: float | None = 0.0  # if all its cells are numbers

    def __post_init__(self) -> None:
        self._numbers = Numbers("", self.name, None)

    @property
    def is_numeric(self) -> bool:
        """A stray `n/a` is for `check` to point out."""
        filled = list(filter(None, self.cells))
        return sum(map(looks_like_number, filled)) > 0.7 * len(filled) and not any(map(_is_padded, filled))

    @property
    def is_whole(self) -> bool:
        return all(plain_number(cell).isdigit() for cell in self.cells if cell)

    def add(self, cells: pa.Array) -> None:
        try:
            texts = cells.cast(pa.string()).fill_null("")
        except pa.ArrowException:  # lists, structs and bytes
            texts = pa.repeat("?", len(cells))
        self.cells += texts[: max(_FIRST_ROWS - len(self.cells), 0)].to_pylist()
        self.labels.update(filter(None, pc.unique(texts)[: max(_MOST_LABELS - len(self.labels), 0)].to_pylist()))
        if self.total is not None:
            try:
                self._numbers.study(texts)
                self.total += pc.sum(self._numbers.read(texts)).as_py() or 0.0
            except Refused:
                self.total = None


def _is_padded(cell: str) -> bool:
    return len(cell) > 1 and cell.isdigit() and cell.startswith("0")
