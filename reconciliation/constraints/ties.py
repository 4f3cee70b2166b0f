"""Which tables are tied, on which columns, and which of their keys become constraints."""

import calendar
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from reconciliation.arrays import Flags, Floats, Ints, sums
from reconciliation.arrays.keys import Keys
from reconciliation.constraints.coverage import Coverage, Entries
from reconciliation.errors import Refused
from reconciliation.periods.spellings import Period
from reconciliation.plan import GRAINS, Plan


@dataclass(frozen=True)
class Pairing:
    """What a tie is on."""

    coverages: tuple[Coverage, Coverage]
    labels: list[str]
    grains: list[str]  # the first is the tie's period
    week_start: int
    unmatched: str

    @property
    def tables(self) -> list[str]:
        return [coverage.table for coverage in self.coverages]

    def entries(self, coverage: Coverage) -> Entries:
        return coverage.entries(self.labels, self.grains, self.week_start)


@dataclass(frozen=True)
class Tie:
    pairing: Pairing
    keys: Keys
    sides: tuple[Entries, Entries]
    numbers: tuple[Ints, Ints]  # the key of each entry
    present: tuple[Flags, Flags]
    outside: Flags  # keys whose period reaches outside either table's span

    @property
    def one_sided(self) -> Flags:
        return (self.present[0] != self.present[1]) & ~self.outside

    @property
    def tied(self) -> Flags:
        return ~self.outside & ~self.one_sided if self.pairing.unmatched == "skip" else ~self.outside

    def totals(self, side: int, by_class: Floats) -> Floats:
        return sums(self.numbers[side], self.sides[side].values(by_class), self.keys.size)


def pairings(plan: Plan, coverages: Mapping[str, Coverage], notes: list[str]) -> list[Pairing]:
    """The plan's ties; or else every pair, with the most detailed first so that those can imply the others."""
    if plan.agree is not None:
        return [
            _pairing(
                (coverages[tie.tables[0]], coverages[tie.tables[1]]),
                None if tie.by is None else list(dict.fromkeys(map(plan.column_key, tie.by))),
                tie.unmatched or plan.unmatched,
            )
            for tie in plan.agree
        ]
    pairs = [pair for pair in combinations(coverages.values(), 2) if not _linked_by_days(pair, coverages, notes)]
    return sorted(
        (_pairing(pair, None, plan.unmatched) for pair in pairs),
        key=lambda one: (
            -len(one.labels),
            GRAINS.index(one.grains[0]) if one.grains else len(GRAINS),
            sum(coverage.size for coverage in one.coverages),
        ),
    )


def _shared_labels(pair: tuple[Coverage, Coverage]) -> list[str]:
    return [key for key in pair[0].layout.labels if key in pair[1].layout.labels]


def _weeks_differ(pair: tuple[Coverage, Coverage]) -> str | None:
    starts = [coverage.week_start() for coverage in pair]
    if None in starts or starts[0] == starts[1]:
        return None
    first, second = (f"{calendar.day_name[start or 0]} in {coverage.table}" for coverage, start in zip(pair, starts))
    return f"Weeks begin on {first} and on {second}."


def _linked_by_days(pair: tuple[Coverage, Coverage], coverages: Mapping[str, Coverage], notes: list[str]) -> bool:
    """Whether two tables' periods do not nest, and a daily table with their shared columns stands between them."""
    finer, coarser = sorted(pair, key=lambda coverage: GRAINS.index(coverage.grain or "date"))
    shared = set(_shared_labels(pair))
    if finer.grain != "week" or not any(
        v.grain == "date" and shared <= set(v.layout.labels) for v in coverages.values()
    ):
        return False
    if coarser.grain != "week":
        return coarser.grain not in finer.times
    if difference := _weeks_differ(pair):
        notes.append(f"{difference} If one names its weeks by their last day, set `week_named_by: last` for it.")
    return difference is not None


def _pairing(pair: tuple[Coverage, Coverage], by: list[str] | None, unmatched: str) -> Pairing:
    if by is None:
        _refuse_dates_that_are_periods(pair)
        labels, grains = _shared_labels(pair), _shared_grains(pair)
    else:
        labels, grains = [key for key in by if key not in GRAINS], [grain for grain in GRAINS if grain in by]
    starts = [coverage.week_start() for coverage in pair] if "week" in grains else []
    if starts and grains[0] == "week" and (difference := _weeks_differ(pair)):
        raise Refused(
            f"{difference} They cannot be tied by week. If one names its weeks by their last day, set "
            "`week_named_by: last` for it. Otherwise tie them by month under `agree`."
        )
    return Pairing(pair, labels, grains, next((start for start in starts if start is not None), 0), unmatched)


def _refuse_dates_that_are_periods(pair: tuple[Coverage, Coverage]) -> None:
    for coverage, other in (pair, pair[::-1]):
        if (grain := coverage.apparent_grain()) != coverage.grain and other.apparent_grain() not in (grain, None):
            name = coverage.layout.name_of("date")
            raise Refused(
                f"{coverage.table} has one `{name}` a {grain}, and would be tied to {other.table} as single days. "
                f"If they name {grain}s, set `rename: {{{name}: {grain}}}` for the table. "
                "If not, give `by` under `agree`."
            )


def _shared_grains(pair: tuple[Coverage, Coverage]) -> list[str]:
    """The coarser table's period, and any coarser column of both that it does not decide, as with split weeks."""
    if pair[0].grain is None or pair[1].grain is None:
        return []
    period = max(pair[0].grain, pair[1].grain, key=GRAINS.index)

    def undecided(coverage: Coverage, grain: str) -> bool:
        if period not in coverage.times or grain not in coverage.times:
            return False
        _, combined = Keys({key: coverage.times[key].keys for key in (period, grain)}, coverage.size).distinct()
        return combined.size > len(coverage.times[period].keys.labels)

    coarser = GRAINS[GRAINS.index(period) + 1 :]
    return [period, *(grain for grain in coarser if all(undecided(coverage, grain) for coverage in pair))]


def match(pairing: Pairing) -> Tie:
    first, second = (pairing.entries(coverage) for coverage in pairing.coverages)
    numbers, keys = Keys.joined([first.keys, second.keys]).distinct()
    position, keys = keys.sorted()
    left, right = np.split(position[numbers], [first.keys.size])
    present = np.bincount(left, minlength=keys.size) > 0, np.bincount(right, minlength=keys.size) > 0
    return Tie(pairing, keys, (first, second), (left, right), present, _outside(pairing, (first, second), keys))


def known_periods(
    grain: str, coverages: tuple[Coverage, Coverage], sides: tuple[Entries, Entries]
) -> dict[str, Period]:
    """The days of both sides' periods. Those seen in a custom calendar outrank those that a label suggests."""
    known: dict[str, Period] = {}
    custom = [grain in coverage.times and coverage.spelt(grain).is_custom for coverage in coverages]
    for _, side in sorted(zip(custom, sides), key=lambda pair: pair[0]):
        known |= {key: period for key, period in side.periods.items() if period.first is not None}
    if all(custom):  # each may have seen only part of a period
        for key in sides[0].periods.keys() & sides[1].periods.keys():
            days = [day for side in sides for day in side.periods[key][1:] if day is not None]
            known[key] = Period(key, min(days, default=None), max(days, default=None))
    return known


def _outside(pairing: Pairing, sides: tuple[Entries, Entries], keys: Keys) -> Flags:
    if not pairing.grains:
        return np.zeros(keys.size, bool)
    grain = pairing.grains[0]
    known = known_periods(grain, pairing.coverages, sides)
    spans = [
        span for coverage in pairing.coverages if (span := coverage.span(known if coverage.grain == grain else None))
    ]
    codes, labels = keys.columns[grain]
    periods = (known.get(key, Period(key)) for key in labels.to_pylist())
    reaches_out = [
        first is not None and last is not None and any(first < start or last > end for start, end in spans)
        for _, first, last in periods
    ]
    return np.array(reaches_out)[codes]
