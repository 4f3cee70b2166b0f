"""Which of a table's measures is its forecast: by name, by the other tables' totals, or else by asking."""

import math
import re
import statistics
from collections.abc import Callable, Sequence

from reconciliation.cli.init.inspection import Found
from reconciliation.cli.init.names import Merit, merit_of, names_a_quantile
from reconciliation.errors import Refusals, Refused
from reconciliation.text import fold, listed, nearest, shown

Ask = Callable[[str, list[str]], str]  # from a table's address and its candidates, to one of them

_NEAR, _FAR = 1.5, 2.0  # ratios of totals
_WIDEST_BAND = 5


def choose_values(tables: Sequence[Found], given: Sequence[str], ask: Ask | None, actuals: Found | None) -> None:
    """`given` are columns that the user has named."""
    long = [table for table in (*tables, *filter(None, [actuals])) if not table.wide]
    names = [name for table in long for name in table.columns]
    if unknown := next((name for name in given if fold(name) not in map(fold, names)), None):
        raise Refused(f"No table has the column `{unknown}`, which --value names. {nearest(unknown, names)}")
    for table in long:
        table.value = next((name for one in given for name in table.columns if fold(name) == fold(one)), None)
        table.measures += [table.value] if table.value and table.value not in table.measures else []
    refusals = Refusals()
    # The surest go first, since their totals are evidence for the others.
    for table in sorted(long, key=lambda table: (table is actuals, len(_by_name(table, False)), len(table.measures))):
        if table.value:
            continue
        candidates = _by_name(table, table is actuals)
        if table is not actuals:
            candidates = _by_totals(table, candidates, [other for other in tables if other.value or other.wide])
        is_likely = table is actuals or merit_of(candidates[0]) == Merit.MONEY or _could_be_model(candidates[0])
        if len(candidates) == 1 and (is_likely or len(table.measures) == 1):
            table.value = candidates[0]
        elif ask:
            table.value = ask(table.url, candidates if candidates[1:] else table.measures)
        else:
            candidates = candidates if candidates[1:] else table.measures
            refusals.add(
                f"{table.url} has several columns that could be the forecast: {listed(map(shown, candidates), 30)}. "
                "Name one with --value, once for each such table."
            )
    refusals.refuse_if_any()


def is_band_of(table: Found, name: str) -> bool:
    """By its name, and unless it belongs to another model or its total says that it is in another measure."""
    model = re.fullmatch(r"(.+)-(?:(?:lo|hi)-.+|median)", name)
    if table.value is None or not (model[1] == table.value if model else names_a_quantile(name)):
        return False
    own, total = table.columns[name].total, table.columns[table.value].total
    return own is not None and total is not None and abs(own) <= _WIDEST_BAND * abs(total)


def _by_name(table: Found, is_actuals: bool) -> list[str]:
    def merit(name: str) -> Merit:
        is_sales = is_actuals and re.search(r"(?i)actual|sold|^y$", name) and merit_of(name) == Merit.PAST
        return Merit.POINT if is_sales else merit_of(name)

    # An interval is named after the forecast that it belongs to, as in `AutoETS-lo-80`.
    models = [
        name for name in table.measures if any(re.match(rf"{re.escape(name)}-(lo|hi)-", x) for x in table.measures)
    ]
    best = max(map(merit, table.measures))
    rivals = [name for name in table.measures if merit(name) == best]
    if best < Merit.POINT and (models or "unique_id" in table.columns):
        rivals = [name for name in table.measures if name in models or _could_be_model(name)] or rivals
        rivals = [name for name in rivals if not name.endswith("-median") or name.removesuffix("-median") not in rivals]
    return _of_its_year(table, rivals)


def _could_be_model(name: str) -> bool:
    """Models go by names such as SeasonalNaive and HistoricAverage, which say nothing of their merit."""
    return merit_of(name) >= Merit.UNKNOWN or bool(re.fullmatch(r"[A-Z]+[a-z]+(?:[A-Z]\w*)+", name))


def _of_its_year(table: Found, names: list[str]) -> list[str]:
    """Of `Units 2026` and `Units 2027`, the one whose year the table's periods have."""
    labels = " ".join(label for name in table.times for label in table.columns[name].labels)
    years = {name: re.search(r"(?<!\d)20\d\d(?!\d)", name) for name in names}
    return [name for name, year in years.items() if not year or year[0] in labels] or names


def _by_totals(table: Found, candidates: list[str], settled: Sequence[Found]) -> list[str]:
    """The candidates that remain once those are out whose total is far from the other tables'."""

    def apart(name: str) -> float:
        ratios = [ratio for other in settled if (ratio := _ratio(table, name, other))]
        return statistics.median(max(ratio, 1 / ratio) for ratio in ratios) if ratios else math.nan

    distance = {name: apart(name) for name in table.measures}
    if any(distance[name] <= _NEAR for name in candidates):
        return [name for name in candidates if not distance[name] > _FAR]
    if all(distance[name] > _FAR for name in candidates):
        near = [name for name in table.measures if distance[name] <= _NEAR and merit_of(name) >= Merit.PAST]
        return [name for name in near if merit_of(name) > Merit.PAST] or [*candidates, *near]
    return candidates


def _ratio(table: Found, name: str, other: Found) -> float | None:
    """For a day, where both have days, since their horizons can differ."""
    ours = table.columns[name].total
    theirs = [other.columns[column].total for column in other.periods or [str(other.value)]]
    if not (table.is_whole and other.is_whole) or ours is None or None in theirs:
        return None
    days = _days(table), _days(other)
    total = sum(filter(None, theirs)) * (days[0] / days[1] if all(days) else 1)
    return max(ours / total, 1e-9) if total > 0 and math.isfinite(ours / total) else None


def _days(table: Found) -> int:
    return sum(len(period.days) for period in table.dated_periods())
