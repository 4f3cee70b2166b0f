"""What some files seem to be, from their first rows and without a plan."""

import datetime as dt
import re
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.errors import Refused
from reconciliation.periods.spellings import looks_like_period
from reconciliation.plan import GRAINS
from reconciliation.storage import Entry, Location
from reconciliation.tables.delivery import PLACEHOLDER, data_files, partition_of
from reconciliation.tables.sheets import is_sheet, looks_like_number, preview
from reconciliation.text import fold, shown

_ROWS = 5_000
_COMPARED_PARTS = 20
_STEPS = {"week": (7,), "month": range(28, 32), "quarter": range(89, 93), "year": (365, 366)}  # in days
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_VALUE = re.compile(r"unit|qty|quantity|forecast|fcst|demand|volume|value|amount|sales|yhat|predict|menge")
_IDENTIFIER = re.compile(r"(^|[ _])(id|no|nr|code|key|sku|item|store|ean|upc|number|version)$")


@dataclass
class Found:
    """A table, a catalog or actuals."""

    url: str
    cells: dict[str, list[str]]  # the first filled cells of each column
    sheet: str | None = None
    rename: dict[str, str] = field(default_factory=dict)

    @property
    def periods(self) -> list[str]:
        return self._periods()[1]

    @property
    def wide(self) -> str | None:
        return self._periods()[0]

    def _periods(self) -> tuple[str | None, list[str]]:
        headers = {grain: [name for name in self.cells if looks_like_period(name, grain)] for grain in GRAINS}
        most = max(map(len, headers.values()))
        if most < 2:
            return None, []
        fitting = [grain for grain in GRAINS if len(headers[grain]) == most]
        grain = _grain_of_dates(headers[fitting[0]]) or fitting[0]
        return grain, headers[fitting[0]]

    def numeric(self) -> list[str]:
        """The columns that hold amounts, and not identifiers or periods."""
        named = [name for name in self.cells if fold(name) not in GRAINS and not _IDENTIFIER.search(fold(name))]
        return [name for name in named if all(map(looks_like_number, self.cells[name])) and name not in self.periods]

    @property
    def value(self) -> str | None:
        """The likeliest forecast column: by its name, then by its fractions, then the last."""

        def merit(name: str) -> tuple[bool, bool]:
            return bool(_VALUE.search(fold(name))), not all(map(str.isdigit, self.cells[name]))

        return None if self.wide else max(reversed(self.numeric()), key=merit, default=None)

    def labels(self) -> dict[str, set[str]]:
        apart = {self.value, *self.periods, *(self.numeric() if self.wide else [])}
        return {name: set(map(fold, cells)) for name, cells in self.cells.items() if name not in apart}


def _grain_of_dates(names: list[str]) -> str | None:
    """Dates that head columns a week or a month apart stand for weeks or months."""
    try:
        days = sorted({dt.date.fromisoformat(name[:10]) for name in names if _DATE.match(name)})
    except ValueError:
        return None
    step = min(((later - earlier).days for earlier, later in zip(days, days[1:])), default=0)
    return next((grain for grain, steps in _STEPS.items() if step in steps), None)


def _first_rows(location: Location, entry: Entry) -> tuple[pa.Table, str | None]:
    if is_sheet(entry.url):
        return preview(entry)
    with type(location)(entry.url).open(entry) as source:
        try:
            parquet = pq.ParquetFile(source)
            batches = [batch for _, batch in zip(range(1), parquet.iter_batches(_ROWS))]
            table = pa.Table.from_batches(batches, parquet.schema_arrow)
            table.validate(full=True)
            return table, None
        except (pa.ArrowException, OSError, ValueError) as error:
            raise Refused(
                f"{entry.url} cannot be read as Parquet ({shown(error)}). Give .parquet, .csv, .tsv, .txt or .xlsx."
            ) from None


def _look(location: Location, entries: list[Entry]) -> Found:
    table, sheet = _first_rows(location, entries[0])
    cells = {
        name.strip(): [str(cell) for cell in column[:_ROWS].to_pylist() if cell not in (None, "")]
        for name, column in zip(table.column_names, table.columns)
        if not name.startswith("__index_level_")
    }
    for partition in (partition_of(location, entry) for entry in entries):
        for name, label in partition.items():
            cells.setdefault(name, []).append(label)
    return Found(location.url, cells, sheet)


def _is_data(entry: Entry) -> bool:
    name = entry.url.rpartition("/")[2].lower()
    return (
        is_sheet(name)
        and not name.startswith("readme")
        or name.endswith((".parquet", ".parq", ".pq"))
        or "." not in name
    )


def inspect_files(location: Location) -> list[Found]:
    """One table, or several where a folder holds unlike things. A folder of dates holds snapshots."""
    if entry := location.entry():
        return [_look(location, [entry])]
    entries = list(filter(_is_data, data_files(location)))
    if not entries:
        raise Refused(f"There are no tables at {location}. Give files, or folders of files.")
    children = sorted({location.relative(entry.url).partition("/")[0] for entry in entries})
    if any("=" in child for child in children):
        return [_look(location, entries)]
    if all(_DATE.fullmatch(child) for child in children):
        newest = location / children[-1]
        tables = inspect_files(newest)
        for table in tables:
            table.url = (location / PLACEHOLDER).url + table.url[len(newest.url) :]
        return tables
    parts = [table for child in children[:_COMPARED_PARTS] for table in inspect_files(location / child)]
    if len({frozenset(map(fold, part.cells)) for part in parts}) == 1 and PLACEHOLDER not in parts[0].url:
        return [_look(location, entries)]
    return parts + [table for child in children[_COMPARED_PARTS:] for table in inspect_files(location / child)]
