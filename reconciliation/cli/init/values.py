"""Chooses which of a table's measures is its forecast: by name, by the other tables' totals, or else by asking."""

import math
import re
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace

from reconciliation.cli.init.names import Merit, merit_of, names_a_quantile
from reconciliation.cli.init.roles import Roles
from reconciliation.cli.init.tables import Stack, TableDraft
from reconciliation.errors import Refusals, Refused
from reconciliation.sources.totals import is_total
from reconciliation.text import fold, listed, matched, nearest, shown

Ask = Callable[[str, list[str]], str]  # takes a table's address and its candidates, and returns one of them

# These are ratios of totals.
_NEAR = 1.5
_FAR = 2.0
_TOGETHER = 1.2
_WIDEST_BAND = 5
_SMALLEST_RATIO = 1e-9


def with_values(
    tables: Sequence[TableDraft], roles: Roles, value_names: Sequence[str], ask: Ask | None
) -> list[TableDraft]:
    """Give each long table of forecasts or actuals its value. `value_names` are the columns that the user has named."""
    tables = list(tables)
    positions = roles.forecasts if roles.actuals is None else [*roles.forecasts, roles.actuals]
    long_tables = [position for position in positions if not tables[position].is_wide]
    _refuse_unknown_names(value_names, [tables[position] for position in long_tables])
    for position in long_tables:
        tables[position] = _with_named_value(tables[position], value_names)

    def doubt(position: int) -> tuple[bool, int, int]:
        table = tables[position]
        return position == roles.actuals, len(_candidates_by_name(table, is_actuals=False)), len(table.measures)

    refusals = Refusals()
    # The surest go first, since their totals are evidence for the others.
    for position in sorted(long_tables, key=doubt):
        table = tables[position]
        if table.value:
            continue
        if stack := _stack_of(table, tables, [tables[other] for other in roles.forecasts]):
            measures = [name for name in table.measures if name not in stack.columns]
            tables[position] = replace(table, stack=stack, measures=measures)
            continue
        if position == roles.actuals:
            candidates = _candidates_by_name(table, is_actuals=True)
        else:
            candidates = _forecast_candidates(table, [tables[other] for other in roles.forecasts])
        if len(candidates) == 1:
            tables[position] = replace(table, value=candidates[0])
        elif ask:
            tables[position] = replace(table, value=ask(table.url, candidates))
        else:
            refusals.add(
                f"{table.url} has several columns that could be the forecast: {listed(map(shown, candidates), 30)}. "
                "Name one with --value, once for each such table. If each is a part of the demand, as zones are, name "
                "any, and put `stack` in the place of `value` and `ignore` in the plan."
            )
    refusals.refuse_if_any()
    return tables


def _stack_of(table: TableDraft, tables: Sequence[TableDraft], forecasts: list[TableDraft]) -> Stack | None:
    """Find columns that are named like another table's labels, or that only together come near its total."""
    numeric = [name for name, column in table.columns.items() if column.is_numeric and name not in table.times]
    for other in tables:
        for dimension in other.labels:
            labels = set(map(matched, other.columns[dimension].labels))
            named = [name for name in numeric if matched(name) in labels and not is_total(name)]
            if len(named) > 1 and fold(dimension) not in map(fold, table.columns):
                return Stack(dimension, named)
    parts = [name for name in table.measures if not is_total(name)]
    if len(parts) < 2 or any(merit_of(name) != Merit.UNKNOWN for name in parts):
        return None
    settled = [other for other in forecasts if other.value_columns]
    together = _distance(table, parts, settled)
    alone = [_distance(table, [name], settled) or 1.0 for name in parts]
    return Stack("series", parts) if together and together < _TOGETHER < min(alone) else None


def is_band_of(table: TableDraft, name: str) -> bool:
    """Tell whether a column is a quantile of the table's forecast.

    Its name must say so. It must not belong to another model, nor have a total that suggests another measure.
    """
    if table.value is None:
        return False
    interval = re.fullmatch(r"(?P<model>.+)-(?:(?:lo|hi)-.+|median)", name)
    is_named_so = interval["model"] == table.value if interval else names_a_quantile(name)
    band_total = table.columns[name].total
    value_total = table.columns[table.value].total
    if not is_named_so or band_total is None or value_total is None:
        return False
    return abs(band_total) <= _WIDEST_BAND * abs(value_total)


def _refuse_unknown_names(value_names: Sequence[str], tables: list[TableDraft]) -> None:
    columns: list[str] = []
    for table in tables:
        columns += table.columns
    unknown = [name for name in value_names if fold(name) not in map(fold, columns)]
    if unknown and unknown[0]:  # `--value ""` names nothing
        raise Refused(f"No table has the column `{unknown[0]}`, which --value names. {nearest(unknown[0], columns)}")


def _with_named_value(table: TableDraft, value_names: Sequence[str]) -> TableDraft:
    """Take the first of the user's names that the table has, even if it did not look like a measure."""
    for value_name in value_names:
        for name in table.columns:
            if fold(name) != fold(value_name):
                continue
            if name and name not in table.measures:
                return replace(table, value=name, measures=[*table.measures, name])
            return replace(table, value=name)
    return table


def _forecast_candidates(table: TableDraft, forecasts: list[TableDraft]) -> list[str]:
    """Return the measures that could be the forecast. Only one is returned where the choice is safe."""
    settled = [other for other in forecasts if other.value or other.is_wide]
    candidates = _candidates_by_totals(table, _candidates_by_name(table, is_actuals=False), settled)
    if len(candidates) > 1:
        return candidates
    is_likely = merit_of(candidates[0]) == Merit.MONEY or _could_be_model(candidates[0])
    return candidates if is_likely else table.measures


def _candidates_by_name(table: TableDraft, is_actuals: bool) -> list[str]:
    """Return the measures whose names have the most merit."""
    merits = {name: _merit_in_actuals(name) if is_actuals else merit_of(name) for name in table.measures}
    best = max(merits.values())
    candidates = [name for name in table.measures if merits[name] == best]

    # A forecasting library has a column for each model, often beside `unique_id`, or with intervals.
    models = [name for name in table.measures if _has_interval(name, table.measures)]
    if best < Merit.POINT and (models or "unique_id" in table.columns):
        candidates = [name for name in table.measures if name in models or _could_be_model(name)] or candidates
        medians = {f"{name}-median" for name in candidates}
        candidates = [name for name in candidates if name not in medians]
    return _of_the_tables_year(table, candidates)


def _merit_in_actuals(name: str) -> Merit:
    """Rate a column of the actuals, where past sales are just what is wanted."""
    merit = merit_of(name)
    if merit == Merit.PAST and re.search(r"(?i)actual|sold|^y$", name):
        return Merit.POINT
    return merit


def _has_interval(name: str, measures: list[str]) -> bool:
    """Tell whether an interval is named after this column, as `AutoETS-lo-80` is after `AutoETS`."""
    return any(measure.startswith((f"{name}-lo-", f"{name}-hi-")) for measure in measures)


def _could_be_model(name: str) -> bool:
    """Tell whether a name could be a model's. Names such as HistoricAverage say nothing of their merit."""
    is_camel_case = re.fullmatch(r"[A-Z]+[a-z]+(?:[A-Z]\w*)+", name)
    return merit_of(name) >= Merit.UNKNOWN or bool(is_camel_case)


def _of_the_tables_year(table: TableDraft, names: list[str]) -> list[str]:
    """Of `Units 2026` and `Units 2027`, keep the one whose year the table's periods have."""
    time_labels: list[str] = []
    for time_column in table.times:
        time_labels += table.columns[time_column].labels
    kept = []
    for name in names:
        year = re.search(r"(?<!\d)20\d\d(?!\d)", name)
        if not year or any(year[0] in label for label in time_labels):
            kept.append(name)
    return kept or names


def _candidates_by_totals(table: TableDraft, candidates: list[str], settled: Sequence[TableDraft]) -> list[str]:
    """Drop the candidates whose total is far from the settled tables'. If all are far, look for a near measure.

    Beside a table of 1,000 units, a column that sums to 1,100 is near, and one that sums to 25,000 is far.
    """
    distances = {name: _distance(table, [name], settled) for name in table.measures}
    near = [name for name, distance in distances.items() if distance is not None and distance <= _NEAR]
    far = [name for name, distance in distances.items() if distance is not None and distance > _FAR]
    if any(name in near for name in candidates):
        return [name for name in candidates if name not in far]
    if not all(name in far for name in candidates):
        return candidates
    likely = [name for name in near if merit_of(name) > Merit.PAST]
    past = [name for name in near if merit_of(name) == Merit.PAST]
    return likely or [*candidates, *past]


def _distance(table: TableDraft, names: list[str], settled: Sequence[TableDraft]) -> float | None:
    """Return how many times larger or smaller some columns are than the settled tables, or None if that is unknown."""
    distances = []
    for other in settled:
        ratio = _ratio_of_totals(table, names, other)
        if ratio is not None:
            distances.append(max(ratio, 1 / ratio))
    return statistics.median(distances) if distances else None


def _ratio_of_totals(table: TableDraft, names: list[str], other: TableDraft) -> float | None:
    """Divide some columns' total by another table's. That is by the day where both have days, since horizons differ."""
    totals = [table.columns[name].total for name in names]
    other_totals = [other.columns[name].total for name in other.value_columns]
    if not (table.is_fully_read and other.is_fully_read) or None in totals + other_totals:
        return None
    total, other_total = sum(filter(None, totals)), sum(filter(None, other_totals))
    days = _day_count(table)
    other_days = _day_count(other)
    if days and other_days:
        other_total *= days / other_days
    if other_total > 0 and math.isfinite(total / other_total):
        return max(total / other_total, _SMALLEST_RATIO)
    return None


def _day_count(table: TableDraft) -> int:
    return sum(len(period.days) for period in table.dated_periods())
