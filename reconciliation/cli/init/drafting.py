"""Takes the steps from some files to the text of a plan."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from reconciliation.cli.init.calendars import with_time_settings
from reconciliation.cli.init.dimensions import with_empty_columns_as_measures, with_measures, with_renames, with_times
from reconciliation.cli.init.inspection import inspect_files
from reconciliation.cli.init.levels import levels_of, with_one_quantile
from reconciliation.cli.init.plan_text import plan_text
from reconciliation.cli.init.roles import guess_roles
from reconciliation.cli.init.sheets import has_titles, with_titles_kept
from reconciliation.cli.init.tables import TableDraft
from reconciliation.cli.init.values import Ask, with_values
from reconciliation.errors import Refusals, Refused
from reconciliation.plan import GRAINS
from reconciliation.storage import locate
from reconciliation.text import fold, listed


def draft_plan(paths: list[str], plan_path: str, values: Sequence[str] = (), ask: Ask | None = None) -> str:
    """Return the text of a plan for these files and folders, with paths relative to where it will be saved.

    `values` are the columns that the user has named as forecasts. `ask` settles any that stay in doubt.
    """
    tables = with_measures([with_times(table) for table in _inspect(paths)])
    roles = guess_roles(tables, values)
    if not roles.forecasts:
        raise Refused(f"None of {listed(paths) or 'the files'} has a column of forecasts. Give the teams' tables.")

    # A table keeps its position throughout, so that `roles` stays true.
    actuals = [] if roles.actuals is None else [roles.actuals]
    valued = sorted([*roles.forecasts, *actuals])
    tables = with_values(tables, roles, values, ask)
    for position in valued:
        tables[position] = with_empty_columns_as_measures(tables[position])

    # An earlier table's name for a column wins, and sheets' titles have no name to offer.
    by_precedence = sorted([*roles.forecasts, *roles.catalogs, *actuals], key=lambda place: has_titles(tables[place]))
    for position, table in zip(by_precedence, with_renames([tables[position] for position in by_precedence])):
        tables[position] = with_titles_kept(table)

    time_names = _shared_time_names([tables[position] for position in valued])
    for position in valued:
        tables[position] = _with_times_renamed(tables[position], time_names)

    for position, table in zip(valued, with_time_settings([tables[position] for position in valued])):
        tables[position] = with_one_quantile(table)
    forecasts = [tables[position] for position in roles.forecasts]
    return plan_text(
        forecasts=levels_of(forecasts[0]) if len(forecasts) == 1 else forecasts,
        catalogs=[tables[position] for position in roles.catalogs],
        actuals=None if roles.actuals is None else tables[roles.actuals],
        time_names=time_names,
        folder=locate(plan_path).parent,
    )


def _inspect(paths: list[str]) -> list[TableDraft]:
    refusals = Refusals()
    tables = []
    for location in dict.fromkeys(map(locate, paths)):
        with refusals.gathered():
            tables += inspect_files(location)
    refusals.refuse_if_any()
    return tables


def _shared_time_names(tables: list[TableDraft]) -> dict[str, list[str]]:
    """Return, by grain, the names for the plan's `time`: those that mean one grain in all tables."""
    grains_of = defaultdict(set)
    for table in tables:
        for name, grain in table.times.items():
            grains_of[fold(name)].add(grain)
    spellings: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for table in tables:
        for name, grain in table.times.items():
            if fold(name) not in GRAINS and len(grains_of[fold(name)]) == 1:
                spellings[grain][fold(name)] = name
    return {grain: list(names.values()) for grain, names in spellings.items()}


def _with_times_renamed(table: TableDraft, time_names: dict[str, list[str]]) -> TableDraft:
    """Rename to its grain any time column that the plan's `time` does not cover, if that name is free."""
    rename = dict(table.rename)
    for name, grain in table.times.items():
        is_covered = fold(name) in map(fold, time_names.get(grain, []))
        if not is_covered and grain not in map(fold, table.columns):
            rename[name] = grain
    return replace(table, rename=rename)
