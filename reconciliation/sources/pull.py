"""Pins a delivered table: asks its source for Parquet, and settles and checks its columns."""

import datetime as dt
import difflib
from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.workers import Workers
from reconciliation.errors import Refusals, Refused
from reconciliation.limits import Limits
from reconciliation.plan import File, Lookup, OverrideFile, Plan, Quantities, Successors
from reconciliation.plan.files import FLAG_SETTINGS, OVERRIDE_NUMBERS, OVERRIDE_PLACE
from reconciliation.sources.column_types import common_type
from reconciliation.sources.comments import comment_columns
from reconciliation.sources.filters import RowFilter
from reconciliation.sources.folders.listing import Listing
from reconciliation.sources.parsing import PulledFile, PullJob, written_file
from reconciliation.sources.parts import PinnedTable, is_number, open_parquet, pack_schema
from reconciliation.sources.roles import Roles
from reconciliation.sources.source import Source, source_for
from reconciliation.storage import Entry, Location
from reconciliation.text import fold, listed, nearest, shown

_MOST_FILE_NOTES = 10
_LONG_NUMBER = 10**15  # a float keeps 15 digits
_SLIP_SIMILARITY = 0.85  # from which one name is taken for a slip for another


def pin(
    name: str, file: File, plan: Plan, snapshot: dt.date | None, listing: Listing, parsed: Location, workers: Workers
) -> PinnedTable:
    """Turn a snapshot's listing into a table that passes can read. Files that need parsing go under `parsed`."""
    source = source_for(plan, file, snapshot, listing)
    return _pin_from(source, listing, PullJob(name, file, plan, parsed, workers.limits, listing.columns), workers)


def written_table(name: str, entry: Entry, keys: dict[str, str], limits: Limits) -> PinnedTable:
    """Open as a table one file that this package wrote. `keys` gives the key of each column name that is not one."""
    return _joined_table(
        name, [written_file(name, entry, keys)], optional=set(), numbers=(), spellings={}, limits=limits
    )


def number_keys(file: File, plan: Plan) -> list[str]:
    """Return the keys of the columns in which the plan expects numbers."""
    columns = list(OVERRIDE_NUMBERS if isinstance(file, OverrideFile) else plan.factor_columns(file))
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
    if isinstance(file, Successors | OverrideFile):  # until there is a first entry, these have only their header
        with_rows = with_rows or pulled_files
    if not with_rows:
        raise Refused(f"{name} is empty: {source} has no rows. Deliver it again, or take it out of the plan.")

    ignored = {plan.column_key(column) for column in file.ignore}
    optional = {*ignored, OVERRIDE_PLACE}  # which only a sheet has
    table = _joined_table(name, with_rows, optional, number_keys(file, plan), plan.spellings(file), job.limits)
    table.ignored = [key for key in table.names if key in ignored]
    table.filter = RowFilter.of(file, plan, table.types)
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
    name: str,
    files: list[PulledFile],
    optional: set[str],
    numbers: Collection[str],
    spellings: dict[str, str],
    limits: Limits,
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
            raise Refused(
                f"{name}: {pulled.name} lacks the column {listed(lacking)}, which other files of the table have. "
                "Add it, or list it under `ignore`."
            )
    return PinnedTable(
        name=name,
        names=names,
        packed_schema=pack_schema(pa.schema(_common_field(name, key, files, numbers) for key in names)),
        files=[pulled.file for pulled in files],
        batch_rows=limits.batch_rows,
        part_rows=limits.part_rows,
    )


def _common_field(name: str, key: str, files: list[PulledFile], numbers: Collection[str]) -> pa.Field:
    columns = [pulled.columns[key] for pulled in files if key in pulled.columns]
    is_nullable = len(columns) < len(files) or any(column.nullable for column in columns)

    def has_long_numbers() -> bool:
        return key not in numbers and any(_has_long_numbers(name, key, pulled) for pulled in files)

    return pa.field(key, common_type({column.type for column in columns}, has_long_numbers), is_nullable)


def _has_long_numbers(table: str, key: str, pulled: PulledFile) -> bool:
    """Read a file's column, and say whether floats would round any of its integers or decimals."""
    kind = pulled.columns[key].type if key in pulled.file.names else pa.null()
    if not (pa.types.is_integer(kind) or pa.types.is_decimal(kind)):
        return False
    with open_parquet(table, pulled.file.entry) as parquet:
        for batch in parquet.iter_batches(columns=[pulled.file.names[key]]):
            if (pc.max(pc.abs(batch[0].cast(pa.float64(), safe=False))).as_py() or 0) >= _LONG_NUMBER:
                return True
    return False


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
    roles = Roles(file, plan)
    needed = dict.fromkeys(file.exclude, "exclude") | dict.fromkeys(file.only, "only")
    needed |= {new: "rename" for old, new in file.rename.items() if not roles.is_stacked(old)}
    if isinstance(file, Lookup):
        needed |= dict.fromkeys(file.keys, "successors" if isinstance(file, Successors) else "key")
    if isinstance(file, Quantities):
        needed[plan.value_of(file)] = "value"
        needed |= {column: setting for setting, column in file.setting_columns.items()}
    return needed
