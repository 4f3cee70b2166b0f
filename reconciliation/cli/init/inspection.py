"""What some files seem to be, from their rows and without a plan."""

import re
from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import cached_property

import pyarrow as pa

from reconciliation.cli.init.columns import Column
from reconciliation.data.periods.guessing import grain_of_days
from reconciliation.errors import Refused
from reconciliation.plan import GRAINS, Time
from reconciliation.sources.column_types import made_storable, needs_respelling, respelt
from reconciliation.sources.delivery import PLACEHOLDER
from reconciliation.sources.folders import delta
from reconciliation.sources.folders.finding import list_table
from reconciliation.sources.folders.listing import Listed, is_hidden
from reconciliation.sources.folders.unload import is_part
from reconciliation.sources.formats import SUFFIXES
from reconciliation.sources.periods.headers import is_period_header
from reconciliation.sources.periods.spellings import Period, looks_like_period, parse_periods
from reconciliation.sources.rewriting import typed_batches
from reconciliation.sources.sheets import preview
from reconciliation.sources.unpacking import opened
from reconciliation.storage import Location
from reconciliation.text import fold

_MOST_CELLS = 20_000_000  # read of one table
_MOST_FILES = 200
_COMPARED_PARTS = 20
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass(eq=False)
class Found:
    """A table, a catalog or actuals. The guesses about it come last."""

    url: str
    columns: dict[str, Column] = field(default_factory=dict)
    snapshots: int = 1
    is_whole: bool = True  # whether all its rows were read
    sheet: str | None = None
    value: str | None = None
    measures: list[str] = field(default_factory=list)  # the value among them
    times: dict[str, str] = field(default_factory=dict)  # the grain of each time column
    rename: dict[str, str] = field(default_factory=dict)

    @property
    def periods(self) -> list[str]:
        return self._periods[1]

    @property
    def wide(self) -> str | None:
        return self._periods[0]

    @cached_property
    def _periods(self) -> tuple[str | None, list[str]]:
        has_quantiles = any(re.fullmatch(r"[pq](50|[7-9]\d)", fold(name)) for name in self.columns)
        for is_period in (looks_like_period, *[is_period_header] * (not has_quantiles)):
            headers = {grain: [name for name in self.columns if is_period(name, grain)] for grain in GRAINS}
            grain = max(GRAINS, key=lambda grain: (len(headers[grain]), grain != "week"))  # 2027-03 is March
            if len(headers[grain]) > 1:
                return (grain == "date" and grain_of_days(headers[grain])) or grain, headers[grain]
        return None, []

    def dated_periods(self) -> list[Period]:
        """Of its finest grain, where their labels name days."""
        columns = [(grain, sorted(self.columns[name].labels)) for name, grain in self.times.items()]
        columns += [(self.wide, self.periods)] if self.wide else []
        for grain, labels in sorted(columns, key=lambda column: GRAINS.index(column[0])):
            with suppress(Refused):
                return [one for one in set(parse_periods(labels, grain, Time(zone="UTC"), "")) if one.days]
        return []

    @property
    def dimensions(self) -> list[str]:
        return [name for name in self.columns if name not in (*self.measures, *self.periods)]


def _tables(found: Found, file: Listed) -> Generator[dict[str, pa.Array], None, None]:
    what = file.entry.url
    with opened(what, file.entry) as content:
        if content.format in ("parquet", "arrow"):
            with typed_batches(what, content) as batches:
                for batch in batches:
                    yield {one.name: _plain(what, one, cells) for one, cells in zip(batch.schema, batch.columns)}
        else:
            tables, found.sheet = preview(what, content)
            for table in tables:
                yield {name: cells.combine_chunks() for name, cells in zip(table.column_names, table.columns)}


def _plain(what: str, column: pa.Field, cells: pa.Array) -> pa.Array:
    return made_storable(respelt(what, column, cells, False, False) if needs_respelling(column) else cells)


def _look(location: Location, files: list[Listed], most_cells: int = _MOST_CELLS) -> Found:
    found, cells = Found(location.url, is_whole=len(files) <= _MOST_FILES), 0
    for file in files[:_MOST_FILES]:
        with closing(_tables(found, file)) as tables:
            for table in tables:
                rows = max(map(len, table.values()), default=0)
                labels = {name: pa.repeat(label, rows) for name, label in file.partition.items()}
                for name, some in (labels | table).items():
                    if not name.startswith("__index_level_"):
                        found.columns.setdefault(name.strip(), Column(name.strip())).add(some)
                if (cells := cells + rows * len(table)) > most_cells:
                    found.is_whole = False
                    return found
    return found


def _is_data(name: str) -> bool:
    name = name.rpartition("/")[2].lower()
    return (name.endswith(SUFFIXES) or "." not in name) and not name.startswith(("readme", "licen"))


def _files(location: Location) -> list[Listed]:
    listing = list_table(location)
    files = [file for file in listing.files if _is_data(file.name) or file.entry.url == location.url]
    if not files:
        cause = f": {listing.unfinished}" if listing.unfinished and location.files() else ""
        raise Refused(f"There are no tables at {location}{cause}. Give files, or folders of files.")
    return files


def inspect_files(location: Location, most_cells: int = _MOST_CELLS) -> list[Found]:
    """One table, or several where a folder holds unlike things. A folder of dates holds snapshots."""
    names = [location.relative(entry.url) for entry in location.files()]
    children = sorted({name.partition("/")[0] for name in names if not is_hidden(name) and _is_data(name)})
    is_one = any(name.startswith((f"{delta.LOG}/", "_SUCCESS", ".hoodie", "metadata/")) for name in names)
    if is_one or not children or any("=" in child for child in children):
        return [_look(location, _files(location), most_cells)]
    if all(_DATE.fullmatch(child) for child in children):
        newest = location / children[-1]
        tables = inspect_files(newest, most_cells)
        for table in tables:
            table.url = (location / PLACEHOLDER).url + table.url[len(newest.url) :]
            table.snapshots = len(children)
        return tables
    if prefixes := sorted({re.split(r"\d{4}_part_", child)[0] for child in children if is_part(child)}):
        places = [location / prefix for prefix in prefixes] if prefixes[1:] and all(prefixes) else [location]
        return [_look(place, _files(place), most_cells) for place in places]
    parts = [table for child in children[:_COMPARED_PARTS] for table in inspect_files(location / child, 0)]
    if len({frozenset(map(fold, part.columns)) for part in parts}) == 1 and PLACEHOLDER not in parts[0].url:
        return [_look(location, _files(location), most_cells)]
    return [table for child in children for table in inspect_files(location / child, most_cells)]
