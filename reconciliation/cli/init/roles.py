"""Guesses which tables are forecasts, which are catalogs, and which holds the actuals."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from reconciliation.cli.init.names import Merit, merit_of
from reconciliation.cli.init.tables import TableDraft
from reconciliation.text import fold, words_of

_CATALOG = re.compile(r"catalog|lookup|master|hierarch|mapping|calendar")
_SALES = re.compile(r"\b(?:sales|sold|actuals?|history|shipments|shipped|pos|absatz|ist|ventes|ventas)\b")


class Roles(NamedTuple):
    """The tables of each role, as positions in the list of all tables."""

    forecasts: list[int]
    catalogs: list[int]
    actuals: int | None


def guess_roles(tables: Sequence[TableDraft], value_names: Sequence[str]) -> Roles:
    """Give every table a role. `value_names` are the columns that the user has named as forecasts."""
    catalogs = []
    others = {}
    for position, table in enumerate(tables):
        if _is_catalog(table, value_names):
            catalogs.append(position)
        else:
            others[position] = table
    actuals = _find_actuals(others)
    forecasts = [position for position in others if position != actuals]
    return Roles(forecasts, catalogs, actuals)


def _is_catalog(table: TableDraft, value_names: Sequence[str]) -> bool:
    """Tell whether a table has no forecasts. Prices and pack sizes are none, unless they go by period."""
    if table.is_wide or any(fold(name) in map(fold, value_names) for name in table.columns):
        return False
    if _CATALOG.search(table.stem.lower()):
        return True
    if table.measures and table.times:
        return False
    return all(merit_of(name) == Merit.ATTRIBUTE for name in table.measures)


def _find_actuals(tables: dict[int, TableDraft]) -> int | None:
    for position, table in tables.items():
        if "actual" in table.stem.lower():
            return position
    for position, table in tables.items():
        others = [other for other in tables.values() if other is not table]
        if _is_past_sales(table, others):
            return position
    return None


def _is_past_sales(table: TableDraft, others: list[TableDraft]) -> bool:
    """Tell whether a table is named for sales, and ends before some other begins.

    The name alone is not enough, since a sales team's forecast is called `sales` too.
    """
    if not any(_SALES.search(words_of(name)) for name in (table.stem, *table.measures)):
        return False
    starts = _period_starts(table)
    if not starts:
        return False
    for other in others:
        other_starts = _period_starts(other)
        if other_starts and max(starts) < min(other_starts):
            return True
    return False


def _period_starts(table: TableDraft) -> list[int]:
    return [period.days[0] for period in table.dated_periods()]
