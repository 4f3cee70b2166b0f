"""Makes Parquet of a source's files: fingerprints each, parses those that need it, and gives each column its key."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.compute.workers import Workers
from reconciliation.errors import Refused
from reconciliation.limits import Limits
from reconciliation.plan import GRAINS, File, Plan
from reconciliation.sources import sheets
from reconciliation.sources.column_types import storable, without_nanoseconds
from reconciliation.sources.delivered import Delivered
from reconciliation.sources.folders.listing import Listed
from reconciliation.sources.footers import Footer, read_footer
from reconciliation.sources.formats import SUFFIXES, WORKBOOKS, Format, is_named_parquet
from reconciliation.sources.parts import LABELS, DataFile, is_text
from reconciliation.sources.rewriting import needs_rewriting, rewrite
from reconciliation.sources.roles import Roles
from reconciliation.sources.unpacking import Content, opened
from reconciliation.storage import Entry, Location, locate
from reconciliation.text import fold, shown

_ROW_NUMBERS = re.compile(r"__index_level_\d+__")  # what pandas calls an unnamed index
SHEET_COLUMN = "sheet"  # under this name, `rename` can make a column of the sheets' titles
_SMALL_FILE_BYTES = 2**20
_FEWEST_TASKS = 32
_MOST_FILES_IN_TASK = 64


class PullJob:
    """Has what a worker needs to pull any file of one table. Files that need parsing are written under `parsed`."""

    def __init__(
        self, name: str, file: File, plan: Plan, parsed: Location, limits: Limits, stated_columns: list[str] | None
    ) -> None:
        self.name = name
        self.file = file
        self.plan = plan
        self.parsed = parsed
        self.limits = limits
        self.stated_columns = stated_columns  # if a log says which columns the table has
        self.roles = Roles(file, plan)
        self._names_and_keys: dict[str, tuple[str, str]] = {}

    def name_and_key(self, column: str) -> tuple[str, str]:
        """Return a column's name after `rename`, and its key. They are cached, since thousands of files ask alike."""
        if column not in self._names_and_keys:
            name = self.roles.renamed(column)
            self._names_and_keys[column] = name, self.plan.column_key(name)
        return self._names_and_keys[column]


@dataclass(frozen=True)
class PulledFile:
    """This is a Parquet file that the passes can read, with what is known of the delivered file behind it."""

    file: DataFile
    columns: dict[str, pa.Field]  # by key, under the name after `rename`
    name: str  # for messages
    delivered: Delivered | None = None  # a workbook's first sheet stands for all
    format: Format = "parquet"  # of the delivered file
    notes: list[str] = field(default_factory=list)


class _FileToPull(NamedTuple):
    number: int
    listed: Listed
    may_be_leftover: bool  # other files of the table are named by their format, and this one is not
    sheet: int = 0  # its place among those that the plan lists


class _Parquet(NamedTuple):
    """This is the Parquet file that the passes will read for a delivered one."""

    entry: Entry
    footer: Footer
    delivered_format: Format
    notes: list[str]


def pull_files(job: PullJob, files: Sequence[Listed], workers: Workers) -> list[PulledFile]:
    """Pull a table's files side by side, and return them in order."""
    pulled = []
    for task_result in workers.map(f"Pulling {job.name}", _pull_task, job, _tasks(files)):
        pulled += task_result
    return pulled


def written_file(table: str, entry: Entry, keys: dict[str, str]) -> PulledFile:
    """Describe a Parquet file that this package wrote. `keys` gives the key of each column name that is not one."""
    footer = read_footer(table, entry)
    names = {keys.get(name, name): name for name in footer.schema.names}
    columns = {key: _stored_field(name, footer.schema.field(name)) for key, name in names.items()}
    dictionaries = [key for key, name in names.items() if name in footer.repeating]
    file = DataFile(entry=entry, row_groups=footer.row_groups, names=names, dictionaries=dictionaries, is_own=True)
    return PulledFile(file, columns, entry.url)


def written_entry(target: Location) -> Entry:
    """Return the entry of a file that has just been written."""
    entry = target.entry()
    if entry is None:
        raise FileNotFoundError(target.url)
    return entry


def _tasks(files: Sequence[Listed]) -> list[list[_FileToPull]]:
    """Put neighbouring small files into one task, since handing one to a worker would take as long as pulling it."""
    has_named_files = any(file.name.lower().endswith(SUFFIXES) for file in files)
    most_files = min(len(files) // _FEWEST_TASKS, _MOST_FILES_IN_TASK)
    tasks: list[list[_FileToPull]] = []
    previous_is_small = False
    for number, file in enumerate(files):
        is_small = file.entry.size <= _SMALL_FILE_BYTES
        joins_previous = is_small and previous_is_small and len(tasks[-1]) < most_files
        if not joins_previous:
            tasks.append([])
        may_be_leftover = has_named_files and not file.entry.url.lower().endswith(SUFFIXES)
        tasks[-1].append(_FileToPull(number, file, may_be_leftover))
        previous_is_small = is_small
    return tasks


def _pull_task(job: PullJob, task: list[_FileToPull]) -> list[PulledFile]:
    """Pull some files. Each listed sheet of a workbook counts as a file of its own."""
    pulled = []
    for file in task:
        first = _pull_file(job, file)
        pulled.append(first)
        if first.format in WORKBOOKS:
            pulled += [_pull_file(job, file._replace(sheet=sheet)) for sheet in range(1, len(job.file.sheets))]
    return pulled


def _pull_file(job: PullJob, to_pull: _FileToPull) -> PulledFile:
    listed = to_pull.listed
    location = locate(listed.entry.url)
    delivered = Delivered(file=listed.name, bytes=listed.entry.size, fingerprint=location.fingerprint(listed.entry))
    parquet = _as_parquet(job, to_pull)
    file = DataFile(entry=parquet.entry, row_groups=parquet.footer.row_groups, names={})
    stated = (
        None if job.stated_columns is None else set(map(fold, job.stated_columns)) - set(map(fold, listed.partition))
    )
    columns = {}
    for column in parquet.footer.schema:
        name, key = job.name_and_key(column.name)
        is_row_number = _ROW_NUMBERS.fullmatch(name) and pa.types.is_integer(column.type)
        if is_row_number or (stated is not None and fold(column.name) not in stated):
            continue
        if key in columns:
            raise Refused(
                f"{job.name}: {location} has two columns that both mean `{key}`: {shown(file.names[key])} and "
                f"{shown(column.name)}. Remove one, or give it another name."
            )
        if column.name in parquet.footer.instants and (key in GRAINS or job.roles.is_ignored(column.name)):
            column = column.with_type(pa.timestamp(column.type.unit, "UTC"))
        file.names[key] = column.name
        columns[key] = _stored_field(name, column.with_type(without_nanoseconds(column.type)))
        if column.name in parquet.footer.repeating:
            file.dictionaries.append(key)
    title = job.file.sheets[to_pull.sheet] if job.file.sheets and parquet.delivered_format in WORKBOOKS else None
    names_sheets = title and job.roles.renamed(SHEET_COLUMN) != SHEET_COLUMN
    for partition_name, label in (listed.partition | ({SHEET_COLUMN: str(title)} if names_sheets else {})).items():
        name, key = job.name_and_key(partition_name)
        if key not in columns:
            file.partition[key] = label
            columns[key] = pa.field(name, pa.string(), nullable=False)
    for name, key in map(job.name_and_key, job.stated_columns or ()):
        columns.setdefault(key, pa.field(name, pa.null()))  # it was added after this file was written
    name_in_messages = f"{listed.name}, sheet {shown(title)}," if title else listed.name
    return PulledFile(
        file, columns, name_in_messages, None if to_pull.sheet else delivered, parquet.delivered_format, parquet.notes
    )


def _as_parquet(job: PullJob, to_pull: _FileToPull) -> _Parquet:
    """Return the delivered file itself if the passes can read it, and else a Parquet file made from it."""
    entry = to_pull.listed.entry
    file_name = locate(entry.url).name
    footer = None
    if is_named_parquet(file_name):  # one look at such a file is mostly enough
        with suppress(Refused):
            footer = read_footer(job.name, entry)
    if footer and not needs_rewriting(footer.schema, job.roles):
        return _Parquet(entry, footer, "parquet", [])

    what = f"{job.name} ({file_name})"
    target = job.parsed / f"{to_pull.number:06}-{to_pull.sheet}.parquet"
    with opened(what, entry, job.limits) as content:
        if content.format == "parquet" and not content.is_packed:
            footer = read_footer(job.name, entry)
            if not needs_rewriting(footer.schema, job.roles) or not any(footer.row_groups):
                return _Parquet(entry, footer, "parquet", [])
        if content.format == "text" and to_pull.may_be_leftover:
            raise Refused(
                f"{job.name}: {entry.url} is not named like the table's other files, and may be a leftover. "
                "Move it out of the table's folder, or name it .csv."
            )
        notes = _convert(job, what, content, to_pull.sheet, target)

    converted = written_entry(target)
    converted_footer = read_footer(job.name, converted)
    if footer:  # only the delivered file shows which timestamps are instants
        converted_footer = converted_footer._replace(instants=footer.instants)
    return _Parquet(converted, converted_footer, content.format, notes)


def _convert(job: PullJob, what: str, content: Content, sheet: int, target: Location) -> list[str]:
    """Write any content as plain Parquet, and return notes on whatever was assumed or left out."""
    if content.is_empty:
        with target.writing() as draft:
            pq.write_table(pa.table({}), draft)
        return []
    if content.format in ("parquet", "arrow"):
        rewrite(what, content, job.file, job.plan, target)
        return []
    on_one_sheet = job.file.model_copy(update={"sheet": job.file.sheets[sheet] if job.file.sheets else None})
    return sheets.convert(what, content, on_one_sheet, job.plan, target)


def _stored_field(name: str, column: pa.Field) -> pa.Field:
    """Return the field as which a column is read. Only text stays a dictionary."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        kind = LABELS if is_text(kind) else kind.value_type
    return pa.field(name, storable(kind), column.nullable)
