"""Pin a delivered table: fingerprint its files, parse those that are not Parquet, and settle its columns."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation import limits
from reconciliation.compute.workers import Workers
from reconciliation.errors import Refusals, Refused
from reconciliation.plan import Actuals, File, Lookup, Plan, Table
from reconciliation.storage import Entry, Location, locate
from reconciliation.tables import sheets
from reconciliation.tables.delivered import Delivered
from reconciliation.tables.delivery import partition_of
from reconciliation.tables.source import BATCH_ROWS, DataFile, Source, check_rows, is_text, open_parquet, pack_schema
from reconciliation.text import fold, listed, nearest, shown

_ROW_NUMBERS = re.compile(r"__index_level_\d+__")  # what pandas calls an unnamed index
_WORTH_JUDGING = 2**16  # rows in a row group
_SPELT_OUT_BYTES = 5  # for each row; an index into a dictionary takes fewer
_SMALL_FILE_BYTES = 2**20
_FEWEST_TASKS, _MOST_FILES_IN_TASK = 32, 64


@dataclass(frozen=True)
class _Job:
    name: str
    file: File
    plan: Plan
    root: Location
    parsed: Location
    _named: dict[str, tuple[str, str]] = field(default_factory=dict)

    def name_and_key(self, column: str) -> tuple[str, str]:
        """After `rename`. Thousands of files ask the same."""
        if column not in self._named:
            self._named[column] = (name := _renamed(column, self.file)), self.plan.column_key(name)
        return self._named[column]

    @cached_property
    def numbers(self) -> list[str]:
        return number_keys(self.file, self.plan)


@dataclass
class _Pulled:
    file: DataFile
    columns: dict[str, pa.Field]  # by key, under the name after `rename`
    delivered: Delivered | None = None
    notes: list[str] = field(default_factory=list)


def pull(
    name: str, file: File, plan: Plan, root: Location, entries: list[Entry], parsed: Location, workers: Workers
) -> Source:
    """`entries` are the files found at `root`. Any that need parsing are written under `parsed`."""
    if not entries:
        raise Refused(f"{name} is missing: there are no files at {root}. Deliver it, or correct its `path`.")
    job = _Job(name, file, plan, root, parsed)
    pulled = [one for some in workers.map(f"Pulling {name}", _pull_files, job, _tasks(entries)) for one in some]
    filled = [one for one in pulled if sum(one.file.row_groups)]
    if not filled:
        raise Refused(f"{name} is empty: {root} has no rows. Deliver it again, or take it out of the plan.")
    source = _source(name, filled, {plan.column_key(column) for column in file.ignore}, plan.spellings(file))
    source.exclude = {plan.column_key(column): labels for column, labels in file.exclude.items()}
    source.delivered = [one.delivered for one in pulled if one.delivered]
    source.notes = list(dict.fromkeys(note for one in pulled for note in one.notes))[:10]
    _check_columns(source, file, plan)
    return source


def written_source(name: str, entries: Sequence[Entry], keys: dict[str, str]) -> Source:
    """A table that this package wrote. `keys` gives the key of each column name."""
    pulled = []
    for entry in entries:
        schema, row_groups, repeating = _footer(name, entry)
        names = {keys.get(column, column): column for column in schema.names}
        columns = {key: _stored(column, schema.field(column)) for key, column in names.items()}
        dictionaries = [key for key, column in names.items() if column in repeating]
        file = DataFile(entry=entry, row_groups=row_groups, names=names, dictionaries=dictionaries, is_own=True)
        pulled.append(_Pulled(file, columns))
    return _source(name, pulled, set(), {})


class _Footer(NamedTuple):
    schema: pa.Schema
    row_groups: list[int]
    repeating: set[str]  # the text columns whose labels repeat enough to be read as dictionaries


def _footer(name: str, entry: Entry) -> _Footer:
    with open_parquet(name, entry) as parquet:
        footer, schema = parquet.metadata, parquet.schema_arrow
        if footer.num_columns > limits.COLUMNS:
            raise Refused(f"{name}: {entry.url} has {footer.num_columns:,} columns; the limit is {limits.COLUMNS:,}.")
        row_groups = [footer.row_group(index).num_rows for index in range(footer.num_row_groups)]
        repeating = {column.name for column in schema if is_text(column.type)}
        if (rows := max(row_groups, default=0)) >= _WORTH_JUDGING:
            chunks = map(footer.row_group(row_groups.index(rows)).column, range(footer.num_columns))
            repeating -= {one.path_in_schema for one in chunks if one.total_uncompressed_size > _SPELT_OUT_BYTES * rows}
        return _Footer(schema, row_groups, repeating)


def _renamed(column: str, file: File) -> str:
    return next((new for old, new in file.rename.items() if fold(old) == fold(column)), column).strip()


def number_keys(file: File, plan: Plan) -> list[str]:
    columns = [plan.value_of(file)] if isinstance(file, Actuals) else []
    if isinstance(file, Table):
        columns += [column for setting, column in file.setting_columns.items() if setting != "fixed"]
    return [plan.column_key(column) for column in columns]


def _tasks(entries: list[Entry]) -> list[list[tuple[int, Entry]]]:
    """Handing a small file to a worker would take as long as pulling it."""
    tasks: list[list[tuple[int, Entry]]] = []
    most_files = min(len(entries) // _FEWEST_TASKS, _MOST_FILES_IN_TASK)
    for number, entry in enumerate(entries):
        if not tasks or len(tasks[-1]) >= most_files or max(entry.size, tasks[-1][-1][1].size) > _SMALL_FILE_BYTES:
            tasks.append([])
        tasks[-1].append((number, entry))
    return tasks


def _pull_files(job: _Job, task: list[tuple[int, Entry]]) -> list[_Pulled]:
    return [_pull_file(job, number, entry) for number, entry in task]


def _pull_file(job: _Job, number: int, entry: Entry) -> _Pulled:
    location, target, notes = locate(entry.url), job.parsed / f"{number:06}.parquet", []
    delivered = Delivered(
        file=job.root.relative(entry.url) or location.name, bytes=entry.size, fingerprint=location.fingerprint(entry)
    )
    partition = partition_of(job.root, entry)
    if sheets.is_sheet(location.name):
        notes = sheets.convert(job.name, entry, job.file, job.plan, target)
        entry = written_entry(target)
    schema, row_groups, repeating = _footer(job.name, entry)
    spelt = [one.name for one in schema if job.name_and_key(one.name)[1] in job.numbers and is_text(one.type)]
    wide = isinstance(job.file, Actuals) and job.file.wide and not sheets.is_sheet(location.name)
    if (wide or spelt) and sum(row_groups):
        entry = _rewritten(job, entry, spelt, target)
        schema, row_groups, repeating = _footer(job.name, entry)
    pulled = _Pulled(DataFile(entry=entry, row_groups=row_groups, names={}), {}, delivered, notes)
    for column in schema:
        name, key = job.name_and_key(column.name)
        if _ROW_NUMBERS.fullmatch(name) and pa.types.is_integer(column.type):
            continue
        if key in pulled.columns:
            raise Refused(
                f"{job.name}: {location} has two columns that both mean `{key}`: {shown(pulled.file.names[key])} and "
                f"{shown(column.name)}. Remove one, or give it another name."
            )
        pulled.file.names[key], pulled.columns[key] = column.name, _stored(name, column)
        if column.name in repeating:
            pulled.file.dictionaries.append(key)
    for folder, label in partition.items():
        name, key = job.name_and_key(folder)
        if key not in pulled.columns:
            pulled.file.partition[key], pulled.columns[key] = label, pa.field(name, pa.string(), nullable=False)
    return pulled


def written_entry(target: Location) -> Entry:
    entry = target.entry()
    if entry is None:
        raise FileNotFoundError(target.url)
    return entry


def _rewritten(job: _Job, entry: Entry, spelt: list[str], target: Location) -> Entry:
    """Parquet that is wide, or holds its numbers as text, is converted once like any other such file."""
    with open_parquet(job.name, entry) as parquet, target.writing() as draft:
        writer, rows = None, 0
        for batch in parquet.iter_batches(max(BATCH_ROWS * 8 // parquet.metadata.num_columns, 1)):
            table, rows = pa.Table.from_batches([batch]), rows + len(batch)
            for column in spelt:
                texts = table[column].combine_chunks().cast(pa.string())
                numbers = sheets.typed_numbers(job.name, column, texts, job.file.decimal or ".")
                table = table.set_column(table.schema.get_field_index(column), column, numbers)
            if isinstance(job.file, Actuals) and job.file.wide:
                table = sheets.unpivot(job.name, table, job.file, job.plan)
            writer = writer or pq.ParquetWriter(draft, table.schema)
            writer.write_table(table)
        if writer:
            writer.close()
        check_rows(rows, sum(parquet.metadata.row_group(index).num_rows for index in range(parquet.num_row_groups)))
    return written_entry(target)


def _stored(name: str, column: pa.Field) -> pa.Field:
    kind = column.type
    if pa.types.is_dictionary(kind):
        kind = pa.dictionary(pa.int32(), pa.string()) if is_text(kind) else kind.value_type
    return pa.field(name, kind, column.nullable)


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _common_type(kinds: set[pa.DataType]) -> pa.DataType:
    """A type for parts that differ harmlessly. Text can hold any label."""
    kinds = kinds - {pa.null()} or kinds
    if len(kinds) == 1:
        return next(iter(kinds))
    if all(pa.types.is_integer(kind) and kind != pa.uint64() for kind in kinds):
        return pa.int64()
    return pa.float64() if all(map(_is_number, kinds)) else pa.string()


def _common_field(key: str, columns: list[pa.Field | None]) -> pa.Field:
    kind = _common_type({column.type for column in columns if column is not None})
    return pa.field(key, kind, any(column is None or column.nullable for column in columns))


def _source(name: str, pulled: list[_Pulled], optional: set[str], spellings: dict[str, str]) -> Source:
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
    return Source(name=name, names=names, packed_schema=pack_schema(schema), files=[one.file for one in pulled])


def _check_columns(source: Source, file: File, plan: Plan) -> None:
    refusals = Refusals()
    needed = dict.fromkeys(file.exclude, "exclude") | dict.fromkeys(file.rename.values(), "rename")
    if isinstance(file, Lookup):
        needed |= dict.fromkeys(file.keys, "key")
    if isinstance(file, Actuals):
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
        if key in number_keys(file, plan) and not (_is_number(kind) or pa.types.is_null(kind)):
            refusals.add(f"{source.name}: the column `{source.names[key]}` holds {kind}. Deliver it as numbers.")
        elif is_compound and key not in ignored and not isinstance(file, Lookup):
            refusals.add(
                f"{source.name}: the column `{source.names[key]}` holds {kind}, which cannot be a label. "
                "Deliver it as text or dates, or list it under `ignore`."
            )
    refusals.refuse_if_any()
