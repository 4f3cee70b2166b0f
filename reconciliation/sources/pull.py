"""Pin a delivered table: fingerprint its files, parse those that are not Parquet, and settle its columns."""

import difflib
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.compute.workers import Workers
from reconciliation.errors import Refusals, Refused
from reconciliation.plan import GRAINS, File, Lookup, Plan, Quantities, Table
from reconciliation.sources import sheets
from reconciliation.sources.column_types import storable
from reconciliation.sources.comments import comment_columns
from reconciliation.sources.delivered import Delivered
from reconciliation.sources.folders.listing import Listed, Listing
from reconciliation.sources.footers import Footer, read_footer
from reconciliation.sources.formats import SUFFIXES, Format, is_named_parquet
from reconciliation.sources.parts import LABELS, DataFile, PinnedTable, is_number, is_text, pack_schema
from reconciliation.sources.rewriting import needs_rewriting, rewrite
from reconciliation.sources.roles import Roles
from reconciliation.sources.unpacking import opened
from reconciliation.storage import Entry, Location, locate
from reconciliation.text import fold, listed, nearest, shown

_ROW_NUMBERS = re.compile(r"__index_level_\d+__")  # what pandas calls an unnamed index
_SMALL_FILE_BYTES = 2**20
_FEWEST_TASKS, _MOST_FILES_IN_TASK = 32, 64


@dataclass(frozen=True)
class _Job:
    name: str
    file: File
    plan: Plan
    parsed: Location
    has_named_parts: bool  # whether some file's name tells its format
    _named: dict[str, tuple[str, str]] = field(default_factory=dict)

    def name_and_key(self, column: str) -> tuple[str, str]:
        """After `rename`. Thousands of files ask the same."""
        if column not in self._named:
            self._named[column] = (name := self.roles.renamed(column)), self.plan.column_key(name)
        return self._named[column]

    @cached_property
    def roles(self) -> Roles:
        return Roles(self.file, self.plan)


@dataclass
class _Pulled:
    file: DataFile
    columns: dict[str, pa.Field]  # by key, under the name after `rename`
    delivered: Delivered | None = None
    format: Format = "parquet"
    notes: list[str] = field(default_factory=list)


def pull(
    name: str, file: File, plan: Plan, root: Location, listing: Listing, parsed: Location, workers: Workers
) -> PinnedTable:
    """`listing` has the files found at `root`. Any that need parsing are written under `parsed`."""
    if listing.unfinished:
        raise Refused(f"{name} is missing: {listing.unfinished}. Deliver it, or correct its `path`.")
    job = _Job(name, file, plan, parsed, any(one.name.lower().endswith(SUFFIXES) for one in listing.files))
    pulled = [one for some in workers.map(f"Pulling {name}", _pull_files, job, _tasks(listing.files)) for one in some]
    filled = [one for one in pulled if sum(one.file.row_groups)]
    if not filled:
        raise Refused(f"{name} is empty: {root} has no rows. Deliver it again, or take it out of the plan.")
    source = _source(name, filled, {plan.column_key(column) for column in file.ignore}, plan.spellings(file))
    source.exclude = {plan.column_key(column): labels for column, labels in file.exclude.items()}
    source.delivered = [one.delivered for one in pulled if one.delivered]
    source.formats = sorted({one.format for one in pulled})
    source.notes = [f"{name}: {note}." for note in listing.notes]
    source.notes += list(dict.fromkeys(note for one in pulled for note in one.notes))[:10]
    _check_columns(source, file, plan)
    if isinstance(file, Quantities):
        source.comments = comment_columns(source, set(map(plan.column_key, plan.spellings(file))))
    for key in source.comments:
        source.notes.append(f"{name}: `{source.names[key]}` holds comments, and is carried along as if under `ignore`.")
    return source


def written_source(name: str, entries: Sequence[Entry], keys: dict[str, str]) -> PinnedTable:
    """A table that this package wrote. `keys` gives the key of each column name."""
    pulled = []
    for entry in entries:
        schema, row_groups, repeating, _ = read_footer(name, entry)
        names = {keys.get(column, column): column for column in schema.names}
        columns = {key: _stored(column, schema.field(column)) for key, column in names.items()}
        dictionaries = [key for key, column in names.items() if column in repeating]
        file = DataFile(entry=entry, row_groups=row_groups, names=names, dictionaries=dictionaries, is_own=True)
        pulled.append(_Pulled(file, columns))
    return _source(name, pulled, set(), {})


def number_keys(file: File, plan: Plan) -> list[str]:
    columns = plan.factor_columns(file) + ([plan.value_of(file)] if isinstance(file, Quantities) else [])
    if isinstance(file, Table):
        columns += [column for setting, column in file.setting_columns.items() if setting != "fixed"]
    return [plan.column_key(column) for column in columns]


def _tasks(files: list[Listed]) -> list[list[tuple[int, Listed]]]:
    """Handing a small file to a worker would take as long as pulling it."""
    tasks: list[list[tuple[int, Listed]]] = []
    most_files, previous = min(len(files) // _FEWEST_TASKS, _MOST_FILES_IN_TASK), 0
    for number, file in enumerate(files):
        if not tasks or len(tasks[-1]) >= most_files or max(file.entry.size, previous) > _SMALL_FILE_BYTES:
            tasks.append([])
        tasks[-1].append((number, file))
        previous = file.entry.size
    return tasks


def _pull_files(job: _Job, task: list[tuple[int, Listed]]) -> list[_Pulled]:
    return [_pull_file(job, file, job.parsed / f"{number:06}.parquet") for number, file in task]


def _as_parquet(job: _Job, entry: Entry, target: Location, notes: list[str]) -> tuple[Format, Entry, Footer]:
    """The file's format, and the Parquet file that the passes will read: itself, if possible."""
    name = locate(entry.url).name
    what, footer = f"{job.name} ({name})", None
    if is_named_parquet(name):  # one look at such a file is mostly enough
        with suppress(Refused):
            footer = read_footer(job.name, entry)
    if footer and not needs_rewriting(footer.schema, job.roles):
        return "parquet", entry, footer
    with opened(what, entry) as content:
        if content.format == "parquet" and not content.is_packed:
            footer = read_footer(job.name, entry)
            if not (needs_rewriting(footer.schema, job.roles) and any(footer.row_groups)):
                return "parquet", entry, footer
        if content.format == "text" and job.has_named_parts and not name.lower().endswith(SUFFIXES):
            raise Refused(
                f"{job.name}: {entry.url} is not named like the table's other files, and may be a leftover. "
                "Move it out of the table's folder, or name it .csv."
            )
        if content.is_empty:
            with target.writing() as draft:
                pq.write_table(pa.table({}), draft)
        elif content.format in ("parquet", "arrow"):
            rewrite(what, content, job.file, job.plan, target)
        else:
            notes += sheets.convert(what, content, job.file, job.plan, target)
    entry = written_entry(target)
    written = read_footer(job.name, entry)
    return content.format, entry, written._replace(instants=footer.instants) if footer else written


def _pull_file(job: _Job, file: Listed, target: Location) -> _Pulled:
    location, notes = locate(file.entry.url), list[str]()
    delivered = Delivered(file=file.name, bytes=file.entry.size, fingerprint=location.fingerprint(file.entry))
    kind, entry, (schema, row_groups, repeating, instants) = _as_parquet(job, file.entry, target, notes)
    pulled = _Pulled(DataFile(entry=entry, row_groups=row_groups, names={}), {}, delivered, kind, notes)
    for column in schema:
        name, key = job.name_and_key(column.name)
        if _ROW_NUMBERS.fullmatch(name) and pa.types.is_integer(column.type):
            continue
        if key in pulled.columns:
            raise Refused(
                f"{job.name}: {location} has two columns that both mean `{key}`: {shown(pulled.file.names[key])} and "
                f"{shown(column.name)}. Remove one, or give it another name."
            )
        if column.name in instants and key in GRAINS:
            column = column.with_type(pa.timestamp(column.type.unit, "UTC"))
        pulled.file.names[key], pulled.columns[key] = column.name, _stored(name, column)
        if column.name in repeating:
            pulled.file.dictionaries.append(key)
    for folder, label in file.partition.items():
        name, key = job.name_and_key(folder)
        if key not in pulled.columns:
            pulled.file.partition[key], pulled.columns[key] = label, pa.field(name, pa.string(), nullable=False)
    return pulled


def written_entry(target: Location) -> Entry:
    entry = target.entry()
    if entry is None:
        raise FileNotFoundError(target.url)
    return entry


def _stored(name: str, column: pa.Field) -> pa.Field:
    kind = column.type
    if pa.types.is_dictionary(kind):
        kind = LABELS if is_text(kind) else kind.value_type
    return pa.field(name, storable(kind), column.nullable)


def _common_type(kinds: set[pa.DataType]) -> pa.DataType:
    """A type for parts that differ harmlessly. Text can hold any label."""
    kinds = kinds - {pa.null()} or kinds
    if len(kinds) == 1:
        return next(iter(kinds))
    if all(pa.types.is_integer(kind) and kind != pa.uint64() for kind in kinds):
        return pa.int64()
    return pa.float64() if all(map(is_number, kinds)) else pa.string()


def _common_field(key: str, columns: list[pa.Field | None]) -> pa.Field:
    kind = _common_type({column.type for column in columns if column is not None})
    return pa.field(key, kind, any(column is None or column.nullable for column in columns))


def _source(name: str, pulled: list[_Pulled], optional: set[str], spellings: dict[str, str]) -> PinnedTable:
    names: dict[str, str] = {}
    for one in pulled:
        for key, column in one.columns.items():
            if key not in names:
                names[key] = spellings.get(fold(column.name), column.name)
    for one in pulled:
        if lacking := [shown(column) for key, column in names.items() if key not in {*one.columns, *optional}]:
            raise Refused(
                f"{name}: {one.delivered.file if one.delivered else one.file.entry.url} lacks the column "
                f"{listed(lacking)}, which other files of the table have. Add it, or list it under `ignore`."
            )
    schema = pa.schema(_common_field(key, [one.columns.get(key) for one in pulled]) for key in names)
    return PinnedTable(name=name, names=names, packed_schema=pack_schema(schema), files=[one.file for one in pulled])


def _check_columns(source: PinnedTable, file: File, plan: Plan) -> None:
    refusals = Refusals()
    needed = dict.fromkeys(file.exclude, "exclude") | dict.fromkeys(file.rename.values(), "rename")
    if isinstance(file, Lookup):
        needed |= dict.fromkeys(file.keys, "key")
    if isinstance(file, Quantities):
        needed[plan.value_of(file)] = "value"
    if isinstance(file, Table):
        needed |= {column: setting for setting, column in file.setting_columns.items()}
    for column, setting in needed.items():
        if plan.column_key(column) not in source.names:
            refusals.add(
                f"{source.name} has no column `{column}`, which `{setting}` calls for. "
                f"{nearest(column, source.names.values())} Correct `{setting}` in the plan, or the file's header."
            )
    ignored = {plan.column_key(column) for column in file.ignore}
    for key in ignored - set(source.names):  # an absent column is fine to ignore, unless it is a slip for another
        if close := difflib.get_close_matches(key, set(source.names) - ignored, 1, 0.85):
            refusals.add(f"{source.name} has no column `{key}` to `ignore`. Did you mean `{source.names[close[0]]}`?")
    for key, kind in source.types.items():
        is_compound = pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType)
        if key in number_keys(file, plan) and not (is_number(kind) or pa.types.is_null(kind)):
            refusals.add(f"{source.name}: the column `{source.names[key]}` holds {kind}. Deliver it as numbers.")
        elif is_compound and key not in ignored and not isinstance(file, Lookup):
            refusals.add(
                f"{source.name}: the column `{source.names[key]}` holds {kind}, which cannot be a label. "
                "Deliver it as text or dates, or list it under `ignore`."
            )
    refusals.refuse_if_any()
