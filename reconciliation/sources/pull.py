"""Pins a delivered table: asks its source for Parquet, and settles and checks its columns."""

import datetime as dt
import difflib

import pyarrow as pa

from reconciliation.compute.workers import Workers
from reconciliation.errors import Refusals, Refused
from reconciliation.limits import Limits
from reconciliation.plan import File, Lookup, Plan, Quantities, Successors
from reconciliation.plan.files import FLAG_SETTINGS
from reconciliation.sources.comments import comment_columns
from reconciliation.sources.folders.listing import Listing
from reconciliation.sources.parsing import PulledFile, PullJob, written_file
from reconciliation.sources.parts import PinnedTable, is_number, pack_schema
from reconciliation.sources.source import Source, source_for
from reconciliation.storage import Entry, Location
from reconciliation.text import fold, listed, nearest, shown

_MOST_FILE_NOTES = 10
_SLIP_SIMILARITY = 0.85  # from which one name is taken for a slip for another


def pin(
    name: str, file: File, plan: Plan, snapshot: dt.date | None, listing: Listing, parsed: Location, workers: Workers
) -> PinnedTable:
    """Turn a snapshot's listing into a table that passes can read. Files that need parsing go under `parsed`."""
    source = source_for(plan, file, snapshot, listing)
    return _pin_from(source, listing, PullJob(name, file, plan, parsed, workers.limits), workers)


def written_table(name: str, entry: Entry, keys: dict[str, str], limits: Limits) -> PinnedTable:
    """Open as a table one file that this package wrote. `keys` gives the key of each column name that is not one."""
    return _joined_table(name, [written_file(name, entry, keys)], optional=set(), spellings={}, limits=limits)


def number_keys(file: File, plan: Plan) -> list[str]:
    """Return the keys of the columns in which the plan expects numbers."""
    columns = list(plan.factor_columns(file))
    if isinstance(file, Quantities):
        columns.append(plan.value_of(file))
        columns += [column for setting, column in file.setting_columns.items() if setting not in FLAG_SETTINGS]
    return [plan.column_key(column) for column in columns]


def _pin_from(source: Source, listing: Listing, job: PullJob, workers: Workers) -> PinnedTable:
    name = job.name
    file = job.file
    plan = job.plan
    if listing.unfinished:
        raise Refused(f"{name} is missing: {listing.unfinished}. Deliver it, or correct its `path`.")
    pulled_files = source.parquet_files(listing, job, workers)
    with_rows = [pulled for pulled in pulled_files if sum(pulled.file.row_groups)]
    if isinstance(file, Successors):  # until the first label is replaced, it has only its header
        with_rows = with_rows or pulled_files
    if not with_rows:
        raise Refused(f"{name} is empty: {source} has no rows. Deliver it again, or take it out of the plan.")

    ignored = {plan.column_key(column) for column in file.ignore}
    table = _joined_table(name, with_rows, ignored, plan.spellings(file), job.limits)
    table.exclude = {plan.column_key(column): labels for column, labels in file.exclude.items()}
    table.delivered = [pulled.delivered for pulled in pulled_files if pulled.delivered]
    table.formats = sorted({pulled.format for pulled in pulled_files})
    table.notes = [f"{name}: {note}." for note in listing.notes] + _distinct_notes(pulled_files)
    _check_columns(table, file, plan)

    if isinstance(file, Quantities):
        mentioned = {plan.column_key(column) for column in plan.spellings(file)}
        table.comments = comment_columns(table, mentioned)
    for key in table.comments:
        table.notes.append(f"{name}: `{table.names[key]}` holds comments, and is carried along as if under `ignore`.")
    return table


def _distinct_notes(files: list[PulledFile]) -> list[str]:
    notes = []
    for pulled in files:
        notes += pulled.notes
    return list(dict.fromkeys(notes))[:_MOST_FILE_NOTES]


def _joined_table(
    name: str, files: list[PulledFile], optional: set[str], spellings: dict[str, str], limits: Limits
) -> PinnedTable:
    """Make one table of some files, each of which must have every column whose key is not `optional`.

    A column is named as the plan spells it, or else as in the first file that has it.
    """
    names: dict[str, str] = {}
    for pulled in files:
        for key, column in pulled.columns.items():
            if key not in names:
                names[key] = spellings.get(fold(column.name), column.name)

    for pulled in files:
        lacking = [shown(column) for key, column in names.items() if key not in pulled.columns and key not in optional]
        if lacking:
            file_name = pulled.delivered.file if pulled.delivered else pulled.file.entry.url
            raise Refused(
                f"{name}: {file_name} lacks the column {listed(lacking)}, which other files of the table have. "
                "Add it, or list it under `ignore`."
            )
    return PinnedTable(
        name=name,
        names=names,
        packed_schema=pack_schema(pa.schema(_common_field(key, files) for key in names)),
        files=[pulled.file for pulled in files],
        batch_rows=limits.batch_rows,
        part_rows=limits.part_rows,
    )


def _common_field(key: str, files: list[PulledFile]) -> pa.Field:
    columns = [pulled.columns[key] for pulled in files if key in pulled.columns]
    is_nullable = len(columns) < len(files) or any(column.nullable for column in columns)
    return pa.field(key, _common_type({column.type for column in columns}), is_nullable)


def _common_type(kinds: set[pa.DataType]) -> pa.DataType:
    """Return a type for a column whose files differ harmlessly. Text can hold any label."""
    kinds = kinds - {pa.null()}
    if not kinds:
        return pa.null()
    if len(kinds) == 1:
        return next(iter(kinds))
    if all(pa.types.is_integer(kind) and kind != pa.uint64() for kind in kinds):
        return pa.int64()
    if all(is_number(kind) for kind in kinds):
        return pa.float64()
    return pa.string()


def _check_columns(table: PinnedTable, file: File, plan: Plan) -> None:
    """Refuse, all at once, the columns that the plan names and the table lacks, and those of an unusable type."""
    refusals = Refusals()
    for column, setting in _needed_columns(file, plan).items():
        if plan.column_key(column) not in table.names:
            refusals.add(
                f"{table.name} has no column `{column}`, which `{setting}` calls for. "
                f"{nearest(column, table.names.values())} Correct `{setting}` in the plan, or the file's header."
            )

    ignored = {plan.column_key(column) for column in file.ignore}
    for key in ignored - set(table.names):  # an absent column is fine to ignore, unless it is a slip for another
        close = difflib.get_close_matches(key, set(table.names) - ignored, n=1, cutoff=_SLIP_SIMILARITY)
        if close:
            refusals.add(f"{table.name} has no column `{key}` to `ignore`. Did you mean `{table.names[close[0]]}`?")

    numbers = number_keys(file, plan)
    for key, kind in table.types.items():
        is_compound = pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType)
        if key in numbers and not (is_number(kind) or pa.types.is_null(kind)):
            refusals.add(f"{table.name}: the column `{table.names[key]}` holds {kind}. Deliver it as numbers.")
        elif is_compound and key not in ignored and not isinstance(file, Lookup):
            refusals.add(
                f"{table.name}: the column `{table.names[key]}` holds {kind}, which cannot be a label. "
                "Deliver it as text or dates, or list it under `ignore`."
            )
    refusals.refuse_if_any()


def _needed_columns(file: File, plan: Plan) -> dict[str, str]:
    """Return each column that the plan calls for, with the setting that names it."""
    needed = dict.fromkeys(file.exclude, "exclude") | dict.fromkeys(file.rename.values(), "rename")
    if isinstance(file, Lookup):
        needed |= dict.fromkeys(file.keys, "successors" if isinstance(file, Successors) else "key")
    if isinstance(file, Quantities):
        needed[plan.value_of(file)] = "value"
        needed |= {column: setting for setting, column in file.setting_columns.items()}
    return needed
