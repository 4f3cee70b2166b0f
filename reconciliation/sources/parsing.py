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
from reconciliation.sources.column_types import storable
from reconciliation.sources.delivered import Delivered
from reconciliation.sources.folders.listing import Listed
from reconciliation.sources.footers import Footer, read_footer
from reconciliation.sources.formats import SUFFIXES, Format, is_named_parquet
from reconciliation.sources.parts import LABELS, DataFile, is_text
from reconciliation.sources.rewriting import needs_rewriting, rewrite
from reconciliation.sources.roles import Roles
from reconciliation.sources.unpacking import Content, opened
from reconciliation.storage import Entry, Location, locate
from reconciliation.text import shown

_ROW_NUMBERS = re.compile(r"__index_level_\d+__")  # what pandas calls an unnamed index
_SMALL_FILE_BYTES = 2**20
_FEWEST_TASKS = 32
_MOST_FILES_IN_TASK = 64


class PullJob:
    """Has what a worker needs to pull any file of one table. Files that need parsing are written under `parsed`."""

    def __init__(self, name: str, file: File, plan: Plan, parsed: Location, limits: Limits) -> None:
        self.name = name
        self.file = file
        self.plan = plan
        self.parsed = parsed
        self.limits = limits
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
    delivered: Delivered | None = None
    format: Format = "parquet"  # of the delivered file
    notes: list[str] = field(default_factory=list)


class _FileToPull(NamedTuple):
    number: int
    listed: Listed
    may_be_leftover: bool  # other files of the table are named by their format, and this one is not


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
    return PulledFile(file, columns)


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
    return [_pull_file(job, file) for file in task]


def _pull_file(job: PullJob, to_pull: _FileToPull) -> PulledFile:
    listed = to_pull.listed
    location = locate(listed.entry.url)
    delivered = Delivered(file=listed.name, bytes=listed.entry.size, fingerprint=location.fingerprint(listed.entry))
    parquet = _as_parquet(job, to_pull)

    file = DataFile(entry=parquet.entry, row_groups=parquet.footer.row_groups, names={})
    columns = {}
    for column in parquet.footer.schema:
        name, key = job.name_and_key(column.name)
        if _ROW_NUMBERS.fullmatch(name) and pa.types.is_integer(column.type):
            continue
        if key in columns:
            raise Refused(
                f"{job.name}: {location} has two columns that both mean `{key}`: {shown(file.names[key])} and "
                f"{shown(column.name)}. Remove one, or give it another name."
            )
        if column.name in parquet.footer.instants and key in GRAINS:
            column = column.with_type(pa.timestamp(column.type.unit, "UTC"))
        file.names[key] = column.name
        columns[key] = _stored_field(name, column)
        if column.name in parquet.footer.repeating:
            file.dictionaries.append(key)

    for partition_name, label in listed.partition.items():
        name, key = job.name_and_key(partition_name)
        if key not in columns:
            file.partition[key] = label
            columns[key] = pa.field(name, pa.string(), nullable=False)
    return PulledFile(file, columns, delivered, parquet.delivered_format, parquet.notes)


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
    target = job.parsed / f"{to_pull.number:06}.parquet"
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
        notes = _convert(job, what, content, target)

    converted = written_entry(target)
    converted_footer = read_footer(job.name, converted)
    if footer:  # only the delivered file shows which timestamps are instants
        converted_footer = converted_footer._replace(instants=footer.instants)
    return _Parquet(converted, converted_footer, content.format, notes)


def _convert(job: PullJob, what: str, content: Content, target: Location) -> list[str]:
    """Write any content as plain Parquet, and return notes on whatever was assumed or left out."""
    if content.is_empty:
        with target.writing() as draft:
            pq.write_table(pa.table({}), draft)
        return []
    if content.format in ("parquet", "arrow"):
        rewrite(what, content, job.file, job.plan, target)
        return []
    return sheets.convert(what, content, job.file, job.plan, target)


def _stored_field(name: str, column: pa.Field) -> pa.Field:
    """Return the field as which a column is read. Only text stays a dictionary."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        kind = LABELS if is_text(kind) else kind.value_type
    return pa.field(name, storable(kind), column.nullable)
