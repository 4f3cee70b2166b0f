"""Finds columns of free text, which planners leave empty in most rows. They are no dimensions."""

import re
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays.keys import as_text
from reconciliation.plan import GRAINS
from reconciliation.sources.parts import DataFile, PinnedTable, is_text, labelled, open_parquet

_COMMENT_NAME = re.compile(
    r"(?<![^\W\d_])(?:comments?|notes?|remarks?|reason|memo|kommentare?|(?:be|an)merkung(?:en)?|notiz(?:en)?|hinweis"
    r"|commentaires?|remarques?|comentarios?|comentários?|observa(?:tions?|ciones|ções|ção)|notas?|comment[oi]"
    r"|opmerking(?:en)?|kommentarer|uwagi|poznámka|комментари[йи]|примечани[ея]|备注|備考|コメント|비고)[\W\d_]*$"
)
_SAMPLE_ROWS = 2**12
_SAMPLE_BUFFER_BYTES = 2**16
_SENTENCE_WORDS = 3


def comment_columns(table: PinnedTable, mentioned: set[str]) -> list[str]:
    """Return the keys of the columns of comments, among those that the plan has not `mentioned`.

    Such a column has empty cells, and is either named like comments or mostly empty with a few sentences.
    """
    candidates = []
    for key in table.names:
        is_stored = any(key in file.names for file in table.files)  # and not only the label of a partition
        if is_stored and key not in mentioned and key not in GRAINS:
            candidates.append(key)
    named = [key for key in candidates if _COMMENT_NAME.search(key)]
    comments = {key for key in named if _has_blanks(table, key)}

    first_file = next(file for file in table.files if sum(file.row_groups))
    texts = [key for key in candidates if key not in named and key in first_file.names and is_text(table.types[key])]
    if texts:
        comments |= _prose_columns(table.name, first_file, texts)
    return [key for key in candidates if key in comments]


def _has_blanks(table: PinnedTable, key: str) -> bool:
    if not is_text(table.types[key]):  # a column that nobody filled in can be of any type
        return all(column.null_count == len(column) for column in _column_batches(table, key))
    for column in _column_batches(table, key):
        labels = pc.utf8_trim_whitespace(labelled(column).used_labels())
        if "" in labels.to_pylist():
            return True
    return False


def _column_batches(table: PinnedTable, key: str) -> Iterator[pa.Array]:
    for part in table.parts():
        for batch in part.batches([key]):
            yield batch[key]


def _prose_columns(table_name: str, file: DataFile, keys: list[str]) -> set[str]:
    """Return those of some text columns that look like comments in a file's first rows."""
    with open_parquet(table_name, file.entry, buffer_size=_SAMPLE_BUFFER_BYTES) as parquet:
        sample = next(parquet.iter_batches(_SAMPLE_ROWS, columns=[file.names[key] for key in keys]), None)
        if sample is None:
            return set()
        return {key for key in keys if _is_sparse_prose(as_text(sample[file.names[key]]))}


def _is_sparse_prose(column: pa.Array) -> bool:
    """Say whether most cells are empty, and most of the others are sentences."""
    first_cell = column[0].as_py() or ""
    if first_cell.strip():  # a label that is shown only where it changes is never missing from the first row
        return False
    cells = [cell for cell in column.to_pylist() if cell and cell.strip()]
    sentences = [cell for cell in cells if len(cell.split()) >= _SENTENCE_WORDS]
    return len(cells) < len(column) / 2 and len(sentences) > len(cells) / 2
