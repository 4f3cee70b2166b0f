"""Columns of free text, which planners leave empty in most rows. They are no dimensions."""

import re
from collections.abc import Iterator
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays.keys import as_text
from reconciliation.plan import GRAINS
from reconciliation.sources.parts import PinnedTable, is_text, labelled, open_parquet

_NAMED = re.compile(
    r"(?<![^\W\d_])(?:comments?|notes?|remarks?|reason|memo|kommentare?|(?:be|an)merkung(?:en)?|notiz(?:en)?|hinweis"
    r"|commentaires?|remarques?|comentarios?|comentários?|observa(?:tions?|ciones|ções|ção)|notas?|comment[oi]"
    r"|opmerking(?:en)?|kommentarer|uwagi|poznámka|комментари[йи]|примечани[ея]|备注|備考|コメント|비고)[\W\d_]*$"
)
_SAMPLE_ROWS = 2**12
_SENTENCE_WORDS = 3


def comment_columns(source: PinnedTable, mentioned: set[str]) -> list[str]:
    """Those that have empty cells, and are named like comments or mostly empty with a few sentences."""
    keys = [key for key in source.names if key not in mentioned and key not in GRAINS]
    keys = [key for key in keys if any(key in file.names for file in source.files)]
    named = [key for key in keys if _NAMED.search(key)]
    found = {key for key in named if _has_blanks(source, key)}
    file = next(file for file in source.files if sum(file.row_groups))
    if others := [key for key in keys if key not in named and key in file.names and is_text(source.types[key])]:
        with open_parquet(source.name, file.entry, buffer_size=2**16) as parquet:
            for batch in islice(parquet.iter_batches(_SAMPLE_ROWS, columns=[file.names[key] for key in others]), 1):
                found.update(key for key in others if _is_sparse_prose(as_text(batch[file.names[key]])))
    return [key for key in keys if key in found]


def _has_blanks(source: PinnedTable, key: str) -> bool:
    if not is_text(source.types[key]):  # a column that nobody filled in can be of any type
        return all(column.null_count == len(column) for column in _cells(source, key))
    return any("" in pc.utf8_trim_whitespace(labelled(one).used_labels()).to_pylist() for one in _cells(source, key))


def _cells(source: PinnedTable, key: str) -> Iterator[pa.Array]:
    return (batch[key] for part in source.parts() for batch in part.batches([key]))


def _is_sparse_prose(column: pa.Array) -> bool:
    """A label that is shown only where it changes is never missing from the first row."""
    if (column[0].as_py() or "").strip():
        return False
    cells = [cell for cell in column.to_pylist() if cell and cell.strip()]
    sentences = sum(len(cell.split()) >= _SENTENCE_WORDS for cell in cells)
    return len(cells) < len(column) / 2 and sentences > len(cells) / 2
