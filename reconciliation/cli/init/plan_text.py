"""Writes the guesses as a commented plan. Each guess is marked, so that a planner can correct it."""

import os
import re
from collections import Counter
from collections.abc import Iterable

import yaml

from reconciliation.cli.init.tables import TableDraft
from reconciliation.cli.init.values import is_band_of
from reconciliation.plan import GRAINS
from reconciliation.sources.sheets.wide import is_total_column
from reconciliation.storage import Location
from reconciliation.text import fold, listed, shown

_NAME_CHARACTERS = 60
_UNLIMITED_WIDTH = 2**30

_TOP = """\
# A first plan, guessed from the files. After a change, run `reconcile check` on it.
name: {name}
value: {value}  # the forecast column

# learned: by the teams' past errors, which takes actuals and earlier snapshots. square_root: the safest without them.
# proportional: all rows move by a like share. absolute: by a like amount. relative: large rows absorb most of a change.
weighting: {weighting}

# The higher a table's importance, the less it moves. Every two tables must agree on the columns that they share.
tables:"""

_LEAST_PAST_SNAPSHOTS = 3
_TO_DATE = "# to_date: true  # ties a month that has begun as its sales so far plus the days left"

_BOTTOM = """
# A key that only one of two tables has: refuse stops the run, skip leaves it untied, zero takes it as no demand.
unmatched: refuse

# output: {whole_units: true}  # rounds so that everything still adds up

# A warning, such as totals that are far apart, stops the run. `accept: [kind]` silences one kind; `publish` goes on.
validation: {warnings: refuse}
"""


def plan_text(
    forecasts: list[TableDraft],
    catalogs: list[TableDraft],
    actuals: TableDraft | None,
    time_names: dict[str, list[str]],
    folder: Location,
) -> str:
    """Write a plan that will be saved in `folder`. `time_names` are the time columns of each grain."""
    value = _commonest_value(forecasts)
    plan_name = os.path.normpath(folder.url).rpartition("/")[2] or "plan"
    past_snapshots = max(table.snapshots for table in forecasts) - 1
    can_learn = actuals is not None and past_snapshots >= _LEAST_PAST_SNAPSHOTS
    weighting = "learned" if can_learn else "square_root"

    lines = [_TOP.format(name=_scalar(plan_name), value=_scalar(value), weighting=weighting)]
    for name, table in zip(_table_names(forecasts), forecasts):
        lines.append(f"  {_scalar(name)}:")
        lines += _indented(4, [*_table_lines(table, folder, value), "importance: 1"])
    if time_names:
        entries = ", ".join(f"{grain}: {_list(names)}" for grain, names in time_names.items())
        lines += ["", "# A guess: the columns that hold periods, by grain.", f"time: {{{entries}}}"]
    lines += _lookup_lines(catalogs, [*forecasts, actuals] if actuals else forecasts, folder)
    if actuals:
        lines += ["", "# What was really sold, for `learned`, `reconcile backtest` and `tune`.", "actuals:"]
        lines += _indented(2, [*_table_lines(actuals, folder, value), _TO_DATE])
    return "\n".join([*lines, _BOTTOM])


def _commonest_value(tables: list[TableDraft]) -> str:
    counts = Counter(table.value for table in tables if table.value)
    if not counts:
        return "units"
    [(value, _)] = counts.most_common(1)
    return value


def _table_names(tables: list[TableDraft]) -> list[str]:
    """Name each table after its level or its path, with a number where a name is taken: `sales`, `sales_2`."""
    names: list[str] = []
    for table in tables:
        name = stem = re.sub(r"\W+", "_", table.level or "")[:_NAME_CHARACTERS].strip("_") or table.stem
        number = 1
        while fold(name) in map(fold, names):
            number += 1
            name = f"{stem}_{number}"
        names.append(name)
    return names


def _file_lines(table: TableDraft, folder: Location) -> list[str]:
    """Write the settings that any table, catalog or actuals can have."""
    is_on_s3 = table.url.startswith("s3://") or folder.url.startswith("s3://")
    path = table.url if is_on_s3 else os.path.relpath(table.url, folder.url)
    lines = [f"path: {_scalar(path)}"]
    if len(table.sheets) == 1:
        lines.append(f"sheet: {_scalar(table.sheets[0])}  # a guess: the workbook has others")
    elif table.sheets:
        lines.append(f"sheet: {_list(table.sheets)}  # a guess: they have the same columns")
    if table.rename:
        pairs = ", ".join(f"{_scalar(old)}: {_scalar(new)}" for old, new in table.rename.items())
        lines.append(f"rename: {{{pairs}}}  # a guess, from their labels")
    return lines


def _table_lines(table: TableDraft, folder: Location, plan_value: str) -> list[str]:
    """Write the settings of a table of forecasts, or of the actuals."""
    lines = _file_lines(table, folder)
    lines.append(f"# dimensions: {listed(map(shown, table.dimensions), 20) or 'none'}")

    other_measures = [name for name in table.measures if name != table.value]
    for setting, by_column in (("only", table.only), ("exclude", table.exclude)):
        if by_column:
            pairs = ", ".join(f"{_scalar(table.renamed(name))}: {_list(labels)}" for name, labels in by_column.items())
            lines.append(f"{setting}: {{{pairs}}}  # a guess: other rows are other levels or quantiles")
    if table.is_wide:
        headers = table.value_columns
        if table.stack:
            lines.append(f"stack: {{{_scalar(table.stack.name)}: {_list(headers)}}}  # a guess: each is one label's")
        else:
            lines.append(f"wide: {table.period_headers.grain}  # a column for each: {listed(map(shown, headers), 2)}")
        band = []
        ignored = [name for name in other_measures if not is_total_column(name, list(table.columns), headers)]
    else:
        if table.value and fold(table.value) != fold(plan_value):
            lines.append(f"value: {_scalar(table.value)}")
        band = [name for name in other_measures if is_band_of(table, name)]
        ignored = [name for name in other_measures if name not in band]

    if band:
        lines.append(f"band: {_list(band)}  # a guess: the team's own quantiles, which move with the forecast")
    if ignored := [*ignored, *map(table.renamed, table.unused)]:
        lines.append(f"ignore: {_list(ignored)}  # a guess: no dimensions, so they are carried along unchanged")
    return lines + [f"{setting}: {value}  # a guess, {reason}" for setting, value, reason in table.time_settings]


def _lookup_lines(catalogs: list[TableDraft], valued: list[TableDraft], folder: Location) -> list[str]:
    """Write a lookup for each catalog that links two tables, and a comment for each of the others."""
    dimensions = [_dimensions(table) for table in valued]
    keys = [_key_of(catalog, set().union(*dimensions)) for catalog in catalogs]
    entries = []
    left_out = []
    for catalog, key in zip(catalogs, keys):
        if key is None:
            left_out += ["", f"# Left out: {shown(catalog.stem)} has no forecasts, and no key that a table shares."]
            continue
        entry = [f"  - key: {_scalar(key)}", *_indented(4, _file_lines(catalog, folder))]
        by_other_keys = [_columns(other) for other, other_key in zip(catalogs, keys) if other_key not in (None, key)]
        wanted = set(GRAINS if fold(key) in GRAINS else ()).union(*dimensions, *by_other_keys)
        supplied = _columns(catalog) & wanted
        if any(fold(key) in table_columns and supplied - table_columns for table_columns in dimensions):
            entries += entry
        else:
            left_out += ["", f"# No tie needs {shown(catalog.stem)}. For an override or a factor, add under `lookups`:"]
            left_out += [f"# {line}" for line in entry]
    if not entries:
        return left_out
    heading = ["", "# A catalog gives a table that has its key the columns that the table lacks.", "lookups:"]
    return heading + entries + left_out


def _dimensions(table: TableDraft) -> set[str]:
    """Give the folded names of a table's dimensions, with the one that `wide` or `stack` makes."""
    names = [*map(table.renamed, table.dimensions), table.stack.name if table.stack else table.period_headers.grain]
    return {fold(name) for name in names if name}


def _columns(catalog: TableDraft) -> set[str]:
    return {fold(catalog.renamed(name)) for name in catalog.columns}


def _key_of(catalog: TableDraft, dimensions: set[str]) -> str | None:
    """Return the first column that repeats no cell, and is among these folded names."""
    for name, column in catalog.columns.items():
        is_unique = len(set(column.cells)) == len(column.cells)
        if is_unique and fold(catalog.renamed(name)) in dimensions:
            return catalog.renamed(name)
    return None


def _scalar(text: str) -> str:
    """Write text as YAML, in quotes unless it reads back as itself without them."""
    if re.fullmatch(r"[A-Za-z_][\w./-]*", text, re.ASCII) and yaml.safe_load(text) == text:
        return text
    return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=_UNLIMITED_WIDTH).strip()


def _list(names: Iterable[str]) -> str:
    return f"[{', '.join(map(_scalar, names))}]"


def _indented(spaces: int, lines: list[str]) -> list[str]:
    return [" " * spaces + line for line in lines]
