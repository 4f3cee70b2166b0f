"""Finds the tables among some files and folders, and reads their rows without a plan."""

import re
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain

import pyarrow as pa

from reconciliation.cli.init.columns import Column
from reconciliation.cli.init.sheets import sheets_of_one_table
from reconciliation.cli.init.tables import TableDraft, find_period_headers
from reconciliation.errors import Refusals, Refused
from reconciliation.sources.column_types import made_storable, needs_respelling, respelt
from reconciliation.sources.delivery import PLACEHOLDER
from reconciliation.sources.folders import delta
from reconciliation.sources.folders.finding import list_table
from reconciliation.sources.folders.listing import Listed, is_hidden
from reconciliation.sources.folders.unload import is_part
from reconciliation.sources.formats import SUFFIXES
from reconciliation.sources.rewriting import typed_batches
from reconciliation.sources.sheets import preview
from reconciliation.sources.unpacking import opened
from reconciliation.storage import Location
from reconciliation.text import fold

_MOST_CELLS = 20_000_000  # that are read of one table
_MOST_FILES = 200
_COMPARED_CHILDREN = 20
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_SIGNS_OF_ONE_TABLE = (f"{delta.LOG}/", "_SUCCESS", ".hoodie", "metadata/")
_PANDAS_INDEX = "__index_level_"

_Batch = dict[str, pa.Array]


def inspect_files(location: Location, most_cells: int = _MOST_CELLS) -> list[TableDraft]:
    """Read one table, or several where a folder holds unlike things. A folder of dates holds snapshots."""
    names = [location.relative(entry.url) for entry in location.files()]
    children = sorted({name.partition("/")[0] for name in names if not is_hidden(name) and _is_data(name)})
    is_marked_as_table = any(name.startswith(_SIGNS_OF_ONE_TABLE) for name in names)
    is_partitioned = any("=" in child for child in children)
    if is_marked_as_table or is_partitioned or not children:
        return [_read_table(location, most_cells)]
    if all(_DATE.fullmatch(child) for child in children):
        return _newest_snapshot(location, children, most_cells)

    # UNLOAD names its files `sku_0000_part_00`, and several tables can share a folder under different prefixes.
    prefixes = sorted({re.split(r"\d{4}_part_", child)[0] for child in children if is_part(child)})
    if len(prefixes) > 1 and "" not in prefixes:
        return [_read_table(location / prefix, most_cells) for prefix in prefixes]
    if prefixes or _are_alike(location, children):
        return [_read_table(location, most_cells)]
    return _inspect_each(location, children, most_cells)


def _inspect_each(folder: Location, children: list[str], most_cells: int) -> list[TableDraft]:
    tables = []
    for child in children:
        tables += inspect_files(folder / child, most_cells)
    return tables


def _newest_snapshot(folder: Location, dates: list[str], most_cells: int) -> list[TableDraft]:
    """Read the tables under the last date, and put the placeholder in that date's place in their paths."""
    newest = folder / dates[-1]
    tables = []
    for table in inspect_files(newest, most_cells):
        url = (folder / PLACEHOLDER).url + table.url[len(newest.url) :]
        tables.append(replace(table, url=url, snapshots=len(dates)))
    return tables


def _are_alike(folder: Location, children: list[str]) -> bool:
    """Tell whether a folder's children are pieces of one table, by the columns of the first few."""
    pieces = _inspect_each(folder, children[:_COMPARED_CHILDREN], most_cells=0)
    column_sets = {frozenset(map(fold, piece.columns)) for piece in pieces}
    return len(column_sets) == 1 and PLACEHOLDER not in pieces[0].url


def _is_data(path: str) -> bool:
    name = path.rpartition("/")[2].lower()
    if name.startswith(("readme", "licen")):
        return False
    return name.endswith(SUFFIXES) or "." not in name


def _data_files(location: Location) -> list[Listed]:
    listing = list_table(location)
    files = [file for file in listing.files if _is_data(file.name) or file.entry.url == location.url]
    if not files:
        cause = f": {listing.unfinished}" if listing.unfinished and location.files() else ""
        raise Refused(f"There are no tables at {location}{cause}. Give files, or folders of files.")
    return files


def _read_table(location: Location, most_cells: int) -> TableDraft:
    reader = _TableReader(_data_files(location), most_cells)
    columns: dict[str, Column] = {}
    for batch in reader.batches():
        for name, cells in batch.items():
            columns.setdefault(name, Column(name)).add(cells)
    headers = find_period_headers(columns)
    return TableDraft(location.url, columns, headers, reader.is_fully_read, reader.sheets, read_again=reader.batches)


class _TableReader:
    """Reads one table's files, until it has read more than so many cells."""

    def __init__(self, files: list[Listed], most_cells: int) -> None:
        self._files = files
        self._most_cells = most_cells
        self.sheets: list[str] = []  # those chosen, where a workbook has several
        self.is_fully_read = False

    def batches(self) -> Iterator[_Batch]:
        cells_left = self._most_cells
        for file in self._files[:_MOST_FILES]:
            with closing(self._batches_of(file)) as batches:
                for batch in batches:
                    rows = max(map(len, batch.values()), default=0)
                    partition = {name: pa.repeat(label, rows) for name, label in file.partition.items()}
                    columns = (partition | batch).items()
                    yield {name.strip(): cells for name, cells in columns if not name.startswith(_PANDAS_INDEX)}
                    cells_left -= rows * len(batch)
                    if cells_left < 0:
                        return
        self.is_fully_read = len(self._files) <= _MOST_FILES

    def _batches_of(self, file: Listed) -> Generator[_Batch, None, None]:
        url = file.entry.url
        with opened(url, file.entry) as content:
            if content.format in ("parquet", "arrow"):
                with typed_batches(url, content) as batches:
                    for batch in batches:
                        yield _storable_columns(url, batch)
                return
            previews = preview(url, content)
            if len(previews) > 1:
                chosen = sheets_of_one_table(_readable_sheets(previews))
                self.sheets = list(chosen)
                previews = {title: iter([sheet]) for title, sheet in chosen.items()}
            for table in chain.from_iterable(previews.values()):
                yield {name: cells.combine_chunks() for name, cells in zip(table.column_names, table.columns)}


def _readable_sheets(previews: dict[str, Iterator[pa.Table]]) -> dict[str, pa.Table]:
    """Leave out the sheets that turn out to be no tables, such as notes, unless all do."""
    sheets, refusals = {}, Refusals()
    for title, tables in previews.items():
        with refusals.gathered():
            sheets[title] = pa.concat_tables(tables)
    if not sheets:
        refusals.refuse_if_any()
    return sheets


def _storable_columns(url: str, batch: pa.RecordBatch) -> _Batch:
    columns = {}
    for field, cells in zip(batch.schema, batch.columns):
        if needs_respelling(field):
            cells = respelt(url, field, cells, as_days=False, by_last_day=False)
        columns[field.name] = made_storable(cells)
    return columns
