"""Finds the tables among some files and folders, and reads their rows without a plan."""

import re
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

import pyarrow as pa

from reconciliation.cli.init.columns import Column
from reconciliation.cli.init.tables import TableDraft, find_period_headers
from reconciliation.errors import Refused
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
    files = _data_files(location)
    reader = _TableReader(most_cells)
    for file in files[:_MOST_FILES]:
        reader.read(file)
        if reader.is_full:
            break
    return TableDraft(
        location.url,
        reader.columns,
        find_period_headers(reader.columns),
        is_fully_read=len(files) <= _MOST_FILES and not reader.is_full,
        sheet=reader.sheet,
    )


class _TableReader:
    """Gathers the columns of one table's files, until it has read more than so many cells."""

    def __init__(self, most_cells: int) -> None:
        self.columns: dict[str, Column] = {}
        self.sheet: str | None = None  # the one chosen, where a workbook has several
        self._cells_left = most_cells

    @property
    def is_full(self) -> bool:
        return self._cells_left < 0

    def read(self, file: Listed) -> None:
        with closing(self._batches(file)) as batches:
            for batch in batches:
                rows = max(map(len, batch.values()), default=0)
                partition = {name: pa.repeat(label, rows) for name, label in file.partition.items()}
                self._add(partition | batch)
                self._cells_left -= rows * len(batch)
                if self.is_full:
                    return

    def _add(self, batch: _Batch) -> None:
        for header, cells in batch.items():
            if header.startswith(_PANDAS_INDEX):
                continue
            name = header.strip()
            if name not in self.columns:
                self.columns[name] = Column(name)
            self.columns[name].add(cells)

    def _batches(self, file: Listed) -> Generator[_Batch, None, None]:
        url = file.entry.url
        with opened(url, file.entry) as content:
            if content.format in ("parquet", "arrow"):
                with typed_batches(url, content) as batches:
                    for batch in batches:
                        yield _storable_columns(url, batch)
            else:
                tables, self.sheet = preview(url, content)
                for table in tables:
                    yield {name: cells.combine_chunks() for name, cells in zip(table.column_names, table.columns)}


def _storable_columns(url: str, batch: pa.RecordBatch) -> _Batch:
    columns = {}
    for field, cells in zip(batch.schema, batch.columns):
        if needs_respelling(field):
            cells = respelt(url, field, cells, as_days=False, by_last_day=False)
        columns[field.name] = made_storable(cells)
    return columns
