"""A commented plan, guessed from the files. Each guess is marked, so that a planner can correct it."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import yaml

from reconciliation.cli.init.dimensions import find_measures, find_times, guess_renames
from reconciliation.cli.init.inspection import Found, inspect_files
from reconciliation.cli.init.names import Merit, merit_of
from reconciliation.cli.init.values import Ask, choose_values, is_band_of
from reconciliation.errors import Refusals, Refused
from reconciliation.plan import GRAINS
from reconciliation.sources.delivery import PLACEHOLDER
from reconciliation.sources.formats import SUFFIXES
from reconciliation.sources.sheets.wide import is_total_column
from reconciliation.storage import Location, locate
from reconciliation.text import fold, listed, shown, words_of

_SUFFIXES = re.compile(f"(?i)(?:{'|'.join(map(re.escape, SUFFIXES))})+$")
_CATALOG = re.compile(r"catalog|lookup|master|hierarch|mapping|calendar")
_SALES = re.compile(r"\b(?:sales|sold|actuals?|history|shipments|shipped|pos|absatz|ist|ventes|ventas)\b")
_WEEK_END = re.compile(r"end(ing|e)?\b|\bw/?e\b")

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


def draft_plan(paths: list[str], plan_path: str, values: Sequence[str] = (), ask: Ask | None = None) -> str:
    """The text of a plan for these files and folders, with paths relative to where it will be saved."""
    refusals, found = Refusals(), []
    for location in dict.fromkeys(map(locate, paths)):
        with refusals.gathered():
            found += inspect_files(location)
    refusals.refuse_if_any()
    for each in found:
        find_times(each)
    find_measures(found)
    catalogs = [each for each in found if _is_catalog(each, values)]
    forecasts = [each for each in found if each not in catalogs]
    actuals = next((each for each in forecasts if "actual" in _stem(each).lower()), None)
    actuals = actuals or next((each for each in forecasts if _is_past_sales(each, forecasts)), None)
    tables = [each for each in forecasts if each is not actuals]
    if not tables:
        raise Refused(f"None of {listed(paths) or 'the files'} has a column of forecasts. Give the teams' tables.")
    choose_values(tables, values, ask, actuals)
    for each in forecasts:  # an empty column would be refused as labels
        each.measures += [name for name in each.dimensions if not each.columns[name].labels]
    guess_renames([*tables, *catalogs, *filter(None, [actuals])])
    time, folder = _time(forecasts), locate(plan_path).parent
    value = next(iter(Counter(table.value for table in tables if table.value).most_common(1)), ("units",))[0]
    name = _scalar(os.path.normpath(folder.url).rpartition("/")[2] or "plan")
    has_history = actuals is not None and max(table.snapshots for table in tables) > _LEAST_PAST_SNAPSHOTS
    lines = [_TOP.format(name=name, value=_scalar(value), weighting="learned" if has_history else "square_root")]
    for name, table in zip(_names(tables), tables):
        lines += [f"  {_scalar(name)}:", *_indented(4, [*_forecast(table, folder, value), "importance: 1"])]
    lines += [*time, *_lookups(catalogs, tables, folder)]
    if actuals:
        lines += ["", "# What was really sold, for `learned`, `reconcile backtest` and `tune`.", "actuals:"]
        lines += _indented(2, [*_forecast(actuals, folder, value), _TO_DATE])
    return "\n".join([*lines, _BOTTOM])


def _scalar(text: str) -> str:
    if re.fullmatch(r"[A-Za-z_][\w./-]*", text, re.ASCII) and yaml.safe_load(text) == text:
        return text
    return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=2**30).strip()


def _indented(spaces: int, lines: list[str]) -> list[str]:
    return [" " * spaces + line for line in lines]


def _stem(found: Found) -> str:
    parts = (part.replace(PLACEHOLDER, "") for part in reversed(os.path.normpath(found.url).split("/")))
    stems = (_SUFFIXES.sub("", part) for part in parts)
    return next(filter(None, (re.sub(r"\W+", "_", stem).strip("_")[:60] for stem in stems)), "table")


def _names(tables: list[Found]) -> list[str]:
    names: list[str] = []
    for table in tables:
        options = (_stem(table) + (f"_{number}" if number > 1 else "") for number in range(1, len(tables) + 2))
        names.append(next(name for name in options if fold(name) not in map(fold, names)))
    return names


def _is_catalog(found: Found, values: Sequence[str]) -> bool:
    """Prices and pack sizes are no forecasts."""
    if found.wide or any(fold(name) in map(fold, values) for name in found.columns):
        return False
    has_forecasts = any(merit_of(name) > Merit.ATTRIBUTE for name in found.measures)
    return not (has_forecasts or (found.measures and found.times)) or bool(_CATALOG.search(_stem(found).lower()))


def _is_past_sales(found: Found, tables: list[Found]) -> bool:
    """A sales team's forecast is called `sales` too, so its periods must lie before some other table's."""
    if not any(_SALES.search(words_of(name)) for name in (_stem(found), *found.measures)):
        return False
    last = max((period.days[0] for period in found.dated_periods()), default=None)
    others = ([period.days[0] for period in table.dated_periods()] for table in tables if table is not found)
    return last is not None and any(last < min(firsts) for firsts in others if firsts)


def _time(tables: list[Found]) -> list[str]:
    """A name that means one grain in all tables goes under `time`. Any other is renamed in its table."""
    grains: dict[str, set[str]] = {}
    for table in tables:
        for name, grain in table.times.items():
            grains.setdefault(fold(name), set()).add(grain)
    named: dict[str, dict[str, str]] = {}
    for table in tables:
        for name, grain in table.times.items():
            if fold(name) not in GRAINS and len(grains[fold(name)]) == 1:
                named.setdefault(grain, {})[fold(name)] = name
            elif grain not in map(fold, table.columns):
                table.rename[name] = grain
    entries = ", ".join(f"{grain}: {_list(names.values())}" for grain, names in named.items())
    return ["", "# A guess: the columns that hold periods, by grain.", f"time: {{{entries}}}"] if named else []


def _list(names: Iterable[str]) -> str:
    return f"[{', '.join(map(_scalar, names))}]"


def _file(found: Found, folder: Location) -> list[str]:
    is_local = not found.url.startswith("s3://") and not folder.url.startswith("s3://")
    lines = [f"path: {_scalar(os.path.relpath(found.url, folder.url) if is_local else found.url)}"]
    if found.sheet:
        lines.append(f"sheet: {_scalar(found.sheet)}  # a guess: the workbook has others")
    if found.rename:
        pairs = ", ".join(f"{_scalar(old)}: {_scalar(new)}" for old, new in found.rename.items())
        lines.append(f"rename: {{{pairs}}}  # a guess, from their labels")
    return lines


def _forecast(table: Found, folder: Location, value: str) -> list[str]:
    lines = _file(table, folder)
    lines.append(f"# dimensions: {listed(map(shown, table.dimensions), 20) or 'none'}")
    if table.wide:
        lines.append(f"wide: {table.wide}  # a column for each: {listed(map(shown, table.periods), 2)}")
    elif table.value and fold(table.value) != fold(value):
        lines.append(f"value: {_scalar(table.value)}")
    totals = [
        name for name in table.measures if table.wide and is_total_column(name, list(table.columns), table.periods)
    ]
    others = [name for name in table.measures if name not in (table.value, *totals)]
    if band := [name for name in others if not table.wide and is_band_of(table, name)]:
        lines.append(f"band: {_list(band)}  # a guess: the team's own quantiles, which move with the forecast")
    if spare := [name for name in others if name not in band]:
        lines.append(f"ignore: {_list(spare)}  # a guess: other measures, which are carried along unchanged")
    if any(grain == "week" and _WEEK_END.search(words_of(name)) for name, grain in table.times.items()):
        lines.append("week_named_by: last  # a guess, from the column's name")
    return lines


def _lookups(catalogs: list[Found], tables: list[Found], folder: Location) -> list[str]:
    used = {fold(table.rename.get(name, name)) for table in tables for name in table.dimensions}
    used.update(table.wide for table in tables if table.wide)
    entries, unused = [], []
    for catalog in catalogs:
        unique = (
            catalog.rename.get(name, name)
            for name, one in catalog.columns.items()
            if len(set(one.cells)) == len(one.cells)
        )
        if key := next((name for name in unique if fold(name) in used), None):
            entries += [f"  - key: {_scalar(key)}", *_indented(4, _file(catalog, folder))]
        else:
            unused += ["", f"# Left out: {shown(_stem(catalog))} has no forecasts, and no key that a table shares."]
    heading = ["", "# A catalog gives a table that has its key the columns that the table lacks.", "lookups:"]
    return (heading + entries if entries else []) + unused
