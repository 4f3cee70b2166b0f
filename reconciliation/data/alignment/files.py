"""Aligned columns, which have another table's numbers in this table's order. There is a Parquet file for each part."""

from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.sources.parts import Batch, Rebatched
from reconciliation.sources.unpacking import is_storage_fault
from reconciliation.sources.writer import fast_writer
from reconciliation.storage import Location
from reconciliation.storage.documents import Damaged

_ROW_GROUP_ROWS = 2**18


def _file(folder: Location, part: int) -> Location:
    return folder / f"part-{part:05}.parquet"


def write_aligned(folder: Location, part: int, pieces: Iterable[pa.Table], schema: pa.Schema) -> None:
    with _file(folder, part).writing() as draft, fast_writer(draft, schema, set()) as parquet:
        for piece in pieces:
            parquet.write_table(piece, _ROW_GROUP_ROWS)


class AlignedColumns:
    """Reads the columns that a part was given by its partner tables, in step with the part's own batches."""

    def __init__(self, folder: Location, part: int, columns: Sequence[str] | None = None) -> None:
        self._file = _file(folder, part)
        self._batches = Rebatched(_read(self._file, columns))

    def take(self, rows: int) -> Batch:
        batch = self._batches.take(rows)
        if batch is None:
            raise Damaged(self._file, "it has too few rows")
        return batch


def _read(file: Location, columns: Sequence[str] | None) -> Iterator[Batch]:
    try:
        with file.open_own() as stream:
            for batch in pq.ParquetFile(stream).iter_batches(_ROW_GROUP_ROWS, columns=columns, use_threads=False):
                yield {key: batch.column(key) for key in columns or batch.column_names}
    except (pa.ArrowException, OSError, KeyError) as error:
        if is_storage_fault(error) and not isinstance(error, FileNotFoundError):
            raise
        raise Damaged(file, error) from error
