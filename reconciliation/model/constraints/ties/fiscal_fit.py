"""Lets the forecasts themselves show which days a table means by its periods.

A weekly table has 70 a week, and files 4, 4 and 5 weeks under January, February and March. If the monthly table has
280, 280 and 350, it means those fiscal months. If it has 310, 280 and 310, it means the civil ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, sums
from reconciliation.compute.arrays.keys import KeyIndex, Keys
from reconciliation.data.coverage import Coverage
from reconciliation.data.over_time import combined
from reconciliation.data.periods.divisions import Division
from reconciliation.data.periods.fiscal import Fiscal
from reconciliation.errors import Refused
from reconciliation.sources.periods.spellings import Period

# How many times better one reading must fit the numbers than the other. In one period, chance alone often gives three.
_DECISIVE = 3
_DECISIVE_IN_ONE_PERIOD = 30
# If the short extent of a period has more than this share of the long one's days, the teams' differences hide the rest.
_TELLING_SHARE = 0.85

Reading = Literal["civil", "fiscal"]
ByPeriod = dict[str, float]


@dataclass(frozen=True, eq=False)
class TablesOfGrain:
    """Tables that must mean the same by the labels of one grain, and those that can show what that is."""

    grain: str
    coarse: list[Coverage]  # the tables of this grain, which are tied to each other
    finer: list[Coverage]  # the tables that are summed to meet them, finest first
    totals: Mapping[str, Floats]  # by measure and class


def favoured_reading(tables: TablesOfGrain, fiscal: Fiscal) -> Reading | None:
    """Say under which reading the finest table follows the coarse one far more closely, or give None if neither."""
    grain = tables.grain
    if grain == "week" or not tables.coarse[0].times[grain].is_dated:
        return "fiscal"  # a label such as P01 or W01 has no other reading
    as_named = Division.named(grain, tables.coarse[0].time)
    stated = _stated_totals(tables, as_named)
    summed: dict[Reading, ByPeriod] = {
        "civil": _totals_by_period(tables.finer[0], as_named, tables.totals),
        "fiscal": _totals_by_period(tables.finer[0], Division(grain, fiscal=fiscal), tables.totals),
    }
    common = sorted(set(stated).intersection(*summed.values()))
    if not common:
        return None
    # An end that could have several lengths is used only if there is nothing else.
    periods = [key for key in common if len(fiscal.ends.get(key, ())) < 2] or common
    misfits = {reading: _misfit(totals, stated, periods) for reading, totals in summed.items()}
    better, worse = sorted(misfits, key=lambda reading: misfits[reading])
    needed = max(_DECISIVE, _DECISIVE_IN_ONE_PERIOD ** (1 / len(periods)))
    return better if needed * misfits[better] <= misfits[worse] else None


def _misfit(summed: ByPeriod, stated: ByPeriod, periods: Sequence[str]) -> float:
    """Add up the differences by period. With three periods or more, only the shape counts: a team may just run high."""
    summed_totals = np.array([summed[key] for key in periods])
    stated_totals = np.array([stated[key] for key in periods])
    can_scale = len(periods) > 2 and summed_totals.sum() != 0
    scale = stated_totals.sum() / summed_totals.sum() if can_scale else 1.0
    return abs(scale * summed_totals - stated_totals).sum()


def longer_ends(tables: TablesOfGrain, fiscal: Fiscal, finer: Coverage) -> dict[str, Period]:
    """Find the first or last period that is longer than a finer table shows, and give its longest extent.

    Four weeks at an end can be a whole month, or 0.8 of one with five. Say that the weeks come to 1.0 times the
    monthly figure in the other months. Then a ratio below 0.9, half way, shows that a week is missing.
    """
    division = Division(tables.grain, fiscal=fiscal)
    summed = _totals_by_period(finer, division, tables.totals)
    stated = _stated_totals(tables, division)
    ratios = {key: summed[key] / stated[key] for key in summed if stated.get(key)}
    longer = {}
    for key, extents in fiscal.ends.items():
        other_ratios = [ratio for other, ratio in ratios.items() if other != key]
        if key not in ratios or not other_ratios:
            continue
        shortest = extents[0]
        longest = extents[-1]
        share = len(shortest.days) / len(longest.days)
        if share < _TELLING_SHARE and ratios[key] < (1 + share) / 2 * np.median(other_ratios):
            longer[key] = longest
    return longer


def _totals_by_period(coverage: Coverage, division: Division, totals: Mapping[str, Floats]) -> ByPeriod:
    """Give a table's total in each period that it covers in full."""
    try:
        entries = combined(coverage, coverage.entries([], [division]))
    except Refused:
        return {}
    codes, labels = entries.keys.columns[division.grain]
    is_whole = entries.within(division.grain, coverage.span(division))
    by_code = sums(codes, entries.values(coverage.layout.measures.counted(totals)), len(labels))
    return {labels[code].as_py(): float(by_code[code]) for code in np.unique(codes[is_whole])}


def _stated_totals(tables: TablesOfGrain, division: Division) -> ByPeriod:
    """Give the first coarse table's totals, made up for any branch that another table shows it to lack in a period.

    If it has 80 in March, but lacks a group that is 20% of another table's March, this gives 100.
    """
    coverage, *others = *tables.coarse, *tables.finer
    shares_by_table = [_missing_shares(coverage, other, division, tables.totals) for other in others]
    stated = {}
    for key, total in _totals_by_period(coverage, division, tables.totals).items():
        missing_share = max((shares.get(key, 0) for shares in shares_by_table), default=0)
        stated[key] = total / (1 - missing_share)
    return stated


def _missing_shares(coverage: Coverage, other: Coverage, division: Division, totals: Mapping[str, Floats]) -> ByPeriod:
    """Give, by period, the share of the other table's demand in series that this table has in other periods only."""
    labels = [key for key in coverage.whole_labels if key in other.whole_labels]
    try:
        keys = coverage.entries(labels, [division]).keys
        other_entries = other.entries(labels, [division])
    except Refused:
        return {}
    has_series = _is_among(other_entries.keys, keys.select(labels))
    has_key = _is_among(other_entries.keys, keys)
    codes, periods = other_entries.keys.columns[division.grain]
    volumes = abs(other_entries.values(other.layout.measures.counted(totals)))
    of_series = sums(codes, volumes * has_series, len(periods))
    of_keys = sums(codes, volumes * has_key, len(periods))
    return {periods[code].as_py(): 1 - of_keys[code] / of_series[code] for code in np.flatnonzero(of_keys)}


def _is_among(keys: Keys, known: Keys) -> Flags:
    """Flag the keys that are among the known ones, in the columns of those."""
    _, distinct = known.distinct()
    return KeyIndex(distinct).find(keys) >= 0
