"""A commented plan, guessed from the files. Each guess is marked, so that a planner can correct it."""

import os
import re
from collections import Counter
from itertools import combinations

import yaml

from reconciliation.cli.inspection import Found, inspect_files
from reconciliation.errors import Refusals, Refused
from reconciliation.plan import GRAINS
from reconciliation.storage import Location, locate
from reconciliation.tables.delivery import PLACEHOLDER
from reconciliation.text import fold, listed, shown

_CATALOG = re.compile(r"catalog|lookup|master|hierarch|mapping|calendar")
_SAME_LABELS = 0.8  # of the smaller column's, for two columns to be one

_TOP = """\
# A first plan, guessed from the files. Read it, then run `reconcile check` on it.
name: {name}
value: {value}  # the forecast column

# relative: large rows absorb most of a change. proportional: all move by a like share. absolute: by a like amount.
weighting: relative

# The higher a table's importance, the less it moves. Every two tables must agree on the columns that they share.
tables:"""

_BOTTOM = """
# A key that only one of two tables has: refuse stops the run, skip leaves it untied, zero takes it as no demand.
unmatched: refuse

# A warning, such as totals that are far apart, stops the run. `accept: [kind]` silences one kind; `publish` goes on.
validation: {warnings: refuse}
"""


def draft_plan(paths: list[str], plan_path: str) -> str:
    """The text of a plan for these files and folders, with paths relative to where it will be saved."""
    refusals, found = Refusals(), []
    for location in dict.fromkeys(map(locate, paths)):
        with refusals.gathered():
            found += inspect_files(location)
    refusals.refuse_if_any()
    catalogs = [each for each in found if _is_catalog(each)]
    forecasts = [each for each in found if each not in catalogs]
    actuals = next((each for each in forecasts if "actual" in _stem(each).lower()), None)
    tables = [each for each in forecasts if each is not actuals]
    if not tables:
        raise Refused(f"None of {listed(paths) or 'the files'} has a column of forecasts. Give the teams' tables.")
    _guess_renames([*tables, *catalogs, *filter(None, [actuals])])
    folder = locate(plan_path).parent
    value = next(iter(Counter(table.value for table in tables if table.value).most_common(1)), ("units",))[0]
    lines = [_TOP.format(name=_scalar(os.path.normpath(folder.url).rpartition("/")[2] or "plan"), value=_scalar(value))]
    for name, table in zip(_names(tables), tables):
        lines += [f"  {_scalar(name)}:", *_indented(4, [*_forecast(table, folder, value, found), "importance: 1"])]
    lines += _lookups(catalogs, tables, folder)
    if actuals:
        lines += ["", "# What was really sold, for `reconcile backtest` and `tune`.", "actuals:"]
        lines += _indented(2, _forecast(actuals, folder, value, found))
    return "\n".join([*lines, _BOTTOM])


def _scalar(text: str) -> str:
    if re.fullmatch(r"[A-Za-z_][\w./-]*", text, re.ASCII) and yaml.safe_load(text) == text:
        return text
    return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=2**30).strip()


def _indented(spaces: int, lines: list[str]) -> list[str]:
    return [" " * spaces + line for line in lines]


def _stem(found: Found) -> str:
    parts = (part.replace(PLACEHOLDER, "") for part in reversed(os.path.normpath(found.url).split("/")))
    stems = (re.sub(r"(?i)(\.(csv|tsv|txt|gz|xlsx|xlsm|parquet|parq|pq))+$", "", part) for part in parts)
    return next(filter(None, (re.sub(r"\W+", "_", stem).strip("_")[:60] for stem in stems)), "table")


def _names(tables: list[Found]) -> list[str]:
    names: list[str] = []
    for table in tables:
        options = (_stem(table) + (f"_{number}" if number > 1 else "") for number in range(1, len(tables) + 2))
        names.append(next(name for name in options if fold(name) not in map(fold, names)))
    return names


def _is_catalog(found: Found) -> bool:
    return not found.wide and (found.value is None or bool(_CATALOG.search(_stem(found).lower())))


def _guess_renames(found: list[Found]) -> None:
    """Two columns of different names and the same text labels are one column."""
    for (first, ours), (second, theirs) in combinations([(each, each.labels()) for each in found], 2):
        for name, labels in ours.items():
            name = first.rename.get(name, name)
            words = {label for label in labels if re.search(r"[^\W\d]", label)}
            for other, others in theirs.items():
                taken = {fold(second.rename.get(column, column)) for column in second.cells}
                is_free = fold(name) not in taken and other not in second.rename and fold(other) not in map(fold, ours)
                is_time = fold(name) in GRAINS or fold(other) in GRAINS
                shared = len(words & others)
                if is_free and not is_time and shared > 1 and shared >= _SAME_LABELS * min(len(labels), len(others)):
                    second.rename[other] = name


def _file(found: Found, folder: Location) -> list[str]:
    is_local = not found.url.startswith("s3://") and not folder.url.startswith("s3://")
    lines = [f"path: {_scalar(os.path.relpath(found.url, folder.url) if is_local else found.url)}"]
    if found.sheet:
        lines.append(f"sheet: {_scalar(found.sheet)}  # a guess: the workbook has others")
    if found.rename:
        pairs = ", ".join(f"{_scalar(old)}: {_scalar(new)}" for old, new in found.rename.items())
        lines.append(f"rename: {{{pairs}}}  # a guess: another file has the same labels under that name")
    return lines


def _forecast(table: Found, folder: Location, value: str, found: list[Found]) -> list[str]:
    lines = _file(table, folder)
    lines.append(f"# dimensions: {listed(map(shown, table.labels()), 20) or 'none'}")
    if table.wide:
        lines.append(f"wide: {table.wide}  # a column for each: {listed(map(shown, table.periods), 2)}")
    elif table.value and fold(table.value) != fold(value):
        lines.append(f"value: {_scalar(table.value)}")
    elsewhere = {fold(name) for other in found if other is not table for name in other.labels()}
    if table.value and (spare := [n for n in table.numeric() if n != table.value and fold(n) not in elsewhere]):
        lines.append(f"# ignore: [{', '.join(map(_scalar, spare))}]  # if these numbers are not labels")
    return lines


def _lookups(catalogs: list[Found], tables: list[Found], folder: Location) -> list[str]:
    used = {fold(table.rename.get(name, name)) for table in tables for name in table.labels()}
    used.update(table.wide for table in tables if table.wide)
    entries, unused = [], []
    for catalog in catalogs:
        unique = (
            catalog.rename.get(name, name) for name, cells in catalog.cells.items() if len(set(cells)) == len(cells)
        )
        if key := next((name for name in unique if fold(name) in used), None):
            entries += [f"  - key: {_scalar(key)}", *_indented(4, _file(catalog, folder))]
        else:
            unused += ["", f"# Left out: {shown(_stem(catalog))} has no forecasts, and no key that a table shares."]
    heading = ["", "# A catalog gives a table that has its key the columns that the table lacks.", "lookups:"]
    return (heading + entries if entries else []) + unused
