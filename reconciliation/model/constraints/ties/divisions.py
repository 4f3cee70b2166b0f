"""Chooses the periods by which two tables are tied. Both are summed under one division of days into periods."""

import copy
from collections.abc import Iterable
from dataclasses import replace

from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.coverage import Coverage
from reconciliation.data.periods.divisions import Division
from reconciliation.data.periods.fiscal import Fiscal, merged
from reconciliation.data.periods.intervals import clocks
from reconciliation.errors import Refused
from reconciliation.model.constraints.ties.pairs import Pair
from reconciliation.plan import GRAINS


def divisions_of(pair: Pair) -> list[Division]:
    """Give a division for each time column of the tie, finest first. Most ties have one."""
    return [_division(pair, grain) for grain in _grains(pair)]


def _grains(pair: Pair) -> list[str]:
    """List the grains under `by`. Without it, take the pair's grain, and any coarser one that tells its labels apart.

    Two tables that both have the week W01 in 2027 and in 2028 are tied by week and year.
    """
    if pair.by is not None:
        return [grain for grain in GRAINS if grain in pair.by]
    finest = pair.grain
    if finest is None:
        return []
    grains = [finest]
    for coarser in GRAINS[GRAINS.index(finest) + 1 :]:
        if all(_labels_recur(coverage, finest, coarser) for coverage in pair.coverages):
            grains.append(coarser)
    return grains


def _labels_recur(coverage: Coverage, finer: str, coarser: str) -> bool:
    """Say whether some label of the finer column stands beside two labels of the coarser one."""
    if finer == "date" or finer not in coverage.times or coarser not in coverage.times:
        return False
    columns = {grain: coverage.times[grain].keys for grain in (finer, coarser)}
    _, combinations = Keys(columns, coverage.size).distinct()
    return combinations.size > len(columns[finer].labels)


def _division(pair: Pair, grain: str) -> Division:
    if grain == "date":
        return _division_of_days(pair) if pair.by is None else Division(grain)
    division = _meaning_of_grain(pair, grain)
    if grain == "week" and not division.fiscal:
        return replace(division, cuts=_common_cuts(pair))
    return division


def _division_of_days(pair: Pair) -> Division:
    """Tie by the times of day of one table, if the other has the same, or finer ones that add up to just those."""
    for finer, coarser in (pair.coverages, pair.coverages[::-1]):
        if finer.times_of_day is None or coarser.times_of_day is None:
            break
        times = finer.times_of_day
        are_nested = bool(finer.intervals and coarser.intervals and finer.intervals.make_up(coarser.intervals))
        intervals = coarser.intervals if are_nested else None
        summed = intervals.summed(times) if intervals else times
        if clocks(summed.periods) == clocks(coarser.times_of_day.periods):
            return Division("date", by_time_of_day=True, intervals=intervals)
    return Division("date")


def _common_cuts(pair: Pair) -> frozenset[int]:
    """Give the days on which a week is cut in two. The parts are tied only if each weekly table knows them."""
    cuts = [coverage.times["week"].cuts for coverage in pair.coverages if coverage.grain == "week"]
    if not cuts or (pair.by is not None and "month" not in pair.by):
        return frozenset()
    return frozenset.intersection(*cuts)


def _meaning_of_grain(pair: Pair, grain: str) -> Division:
    """Say which days the labels of a grain have. As a rule, the table of that grain decides."""
    finer, coarser = sorted(pair.coverages, key=lambda coverage: GRAINS.index(coverage.grain or "date"))
    if coarser.grain != grain:
        return _meaning_of_coarser_grain(pair, grain)
    # Fiscal months make up a quarter by their names, however far their days reach.
    goes_by_name = (finer.fiscal is not None and finer.has_civil_names) or finer.is_counted_by(grain)
    if finer.grain == grain or not goes_by_name or finer.time.year_start != coarser.time.year_start:
        return coarser.division()
    division = finer.division(grain)
    if division.fiscal is None:
        return division
    return replace(division, fiscal=with_labels_beyond(division.fiscal, coarser.times[grain].periods))


def with_labels_beyond(fiscal: Fiscal, labels: Iterable[str]) -> Fiscal:
    """Give a copy of fiscal periods that knows which of these labels lie before or after them."""
    changed = copy.copy(fiscal)
    changed.beyond = dict(fiscal.beyond)
    changed.place_beyond(labels)
    return changed


def _meaning_of_coarser_grain(pair: Pair, grain: str) -> Division:
    """Settle a grain that is coarser than both tables. A table with a column for it decides for one without."""
    deciding = [coverage for coverage in pair.coverages if grain in coverage.times] or [pair.coverages[0]]
    divisions = [coverage.division(grain) for coverage in deciding]
    if len(deciding) == 1 or not any(division.fiscal for division in divisions):
        return divisions[0]
    seen = merged(grain, [coverage.times[grain].seen for coverage in deciding if coverage.times[grain].seen])
    if seen is None:
        raise Refused(
            f"{' and '.join(pair.tables)} put the same days in different {grain}s, so they cannot be tied by {grain}. "
            f"List `{deciding[0].layout.name_of(grain)}` under `ignore` for the table whose {grain}s are not meant."
        )
    return Division(grain, fiscal=Fiscal(grain, seen, frozenset(pair.tables)))
