"""Which days a table means by its weeks, months, quarters or years, when it has no finer column to say so.

They are the civil ones, unless a calendar or a finer table that it is tied to gives the same labels other days.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Floats, sums
from reconciliation.compute.arrays.keys import KeyIndex, Keys
from reconciliation.data.coverage import Coverage
from reconciliation.data.periods.columns import TimeColumn
from reconciliation.data.periods.divisions import Division
from reconciliation.data.periods.fiscal import Fiscal, Seen, merged
from reconciliation.data.spellings import unify_spellings
from reconciliation.errors import Refusals, Refused
from reconciliation.model.constraints.ties.pairings import Pair, asked_pairs
from reconciliation.plan import GRAINS, Plan
from reconciliation.remarks import Note, Refusal, Remark
from reconciliation.sources.periods.spellings import iso
from reconciliation.text import listed, shown

# How many times better one reading must fit the numbers than the other. In one period, chance alone often gives three.
_DECISIVE, _DECISIVE_ONCE = 3, 30
_TELLING = 0.85  # a period that may lack less than the rest is lost in the teams' own differences


def with_common_meanings(
    plan: Plan, coverages: Mapping[str, Coverage], totals: Mapping[str, Floats]
) -> tuple[dict[str, Coverage], list[Remark]]:
    """Make the tables mean the same by a label: spell it alike, and give a period the same days."""
    refusals = Refusals()
    notes = [*unify_spellings(list(coverages.values())), *_settle_meanings(plan, coverages, totals, refusals)]
    return dict(coverages), [*map(Note, notes), *map(Refusal, refusals.messages)]


def _settle_meanings(
    plan: Plan, coverages: Mapping[str, Coverage], totals: Mapping[str, Floats], refusals: Refusals
) -> list[str]:
    """Sets each coverage's `fiscal`, finest grain first. Returns notes on what was assumed."""
    notes: list[str] = []
    pairs = asked_pairs(plan, coverages)
    for grain in GRAINS[1:]:
        for group in _groups(grain, coverages, [pair for pair in pairs if pair.period == grain], totals):
            with refusals.gathered():
                fiscal = group.meaning(notes)
                for coverage in group.coarse:
                    coverage.fiscal = fiscal
                if fiscal:
                    fiscal.place_beyond(label for one in group.coarse for label in one.times[grain].periods)
    return notes


def _groups(
    grain: str, coverages: Mapping[str, Coverage], pairs: Sequence[Pair], totals: Mapping[str, Floats]
) -> Iterator["_Group"]:
    members = {table: {table} for table, coverage in coverages.items() if coverage.grain == grain}
    for first, second in (pair.tables for pair in pairs if set(pair.tables) <= set(members)):
        both = members[first] | members[second]
        members |= dict.fromkeys(both, both)
    for coarse in dict.fromkeys(tuple(sorted(tables)) for tables in members.values()):
        near = {table for pair in pairs if set(pair.tables) & set(coarse) for table in pair.tables}
        finer = [coverages[table] for table in sorted(near - set(coarse))]
        finer = [one for one in finer if one.is_dated and GRAINS.index(one.grain or "") < GRAINS.index(grain)]
        finer.sort(key=lambda one: GRAINS.index(one.grain or ""))
        yield _Group(grain, [coverages[table] for table in coarse], finer, totals)


def _seen_by(coverage: Coverage, grain: str) -> Seen:
    """The days that a table gives the labels of a coarser grain. Those of a fiscal month go with its name."""
    if coverage.fiscal is None:
        return coverage.times[grain].seen if grain in coverage.times else {}
    if grain not in coverage.times and not coverage.has_civil_names:
        return {}
    outer = coverage.times[grain].keys if grain in coverage.times else None
    outer = outer or coverage.entries([], [Division(grain)]).keys.columns[grain]
    _, pairs = Keys({"inner": coverage.times[coverage.grain or ""].keys, "outer": outer}, coverage.size).distinct()
    seen = defaultdict(set)
    for pair in pairs.records(range(pairs.size)):
        if pair["inner"] in coverage.fiscal.seen:
            seen[pair["outer"]].update(coverage.fiscal.seen[pair["inner"]])
    return dict(seen)


def _is_nearly_civil(column: TimeColumn) -> bool:
    """As when each week is only filed under a calendar month that it touches."""
    return column.is_dated and all(
        column.periods[key].days[0] - 6 <= min(days) and max(days) <= column.periods[key].days[-1] + 6
        for key, days in column.seen.items()
    )


def _lacking_shares(table: Coverage, other: Coverage, division: Division, totals: Floats) -> dict[str, float]:
    """By period, the share of the other's demand in series that the table has in other periods only."""
    labels = [key for key in table.whole_labels if key in other.whole_labels]
    try:
        ours, theirs = (one.entries(labels, [division]) for one in (table, other))
    except Refused:
        return {}
    has_series, has_key = (
        KeyIndex(ours.keys.select(columns).distinct()[1]).find(theirs.keys) >= 0
        for columns in (labels, [*labels, division.grain])
    )
    (codes, periods), values = theirs.keys.columns[division.grain], abs(theirs.values(totals))
    whole, kept = (sums(codes, values * chosen, len(periods)) for chosen in (has_series, has_key))
    return {periods[code].as_py(): 1 - kept[code] / whole[code] for code in np.flatnonzero(kept)}


@dataclass
class _Group:
    grain: str
    coarse: list[Coverage]  # tables of this grain that are tied to each other, and so mean the same by a label
    finer: list[Coverage]  # the tables that are summed to meet them, finest first
    totals: Mapping[str, Floats]

    def meaning(self, notes: list[str]) -> Fiscal | None:
        grain, calendar = self.grain, self.coarse[0].from_calendar.get(self.grain)
        spelling = [one for one in self.finer if grain in one.times]
        fiscal = [one for one in spelling if one.times[grain].is_fiscal]
        if calendar:
            return self._merged(fiscal, calendar) or Fiscal(grain, calendar)
        if not fiscal:
            return self._merged([one for one in self.finer if one.fiscal])
        if (meaning := self._merged(spelling) or self._merged(fiscal)) is None:
            raise Refused(
                f"{listed(one.table for one in fiscal)} put the same days in different {grain}s, so it is unclear "
                f"which {self.coarse[0].table} means. {self._remedy(fiscal[0])}"
            )
        others = [one for one in self.finer if one.table not in meaning.witnesses]
        witness, verdict = fiscal[0], self._numbers_favour(meaning)
        if verdict is None and others and _is_nearly_civil(witness.times[grain]):
            raise Refused(
                f"{self._example(meaning, witness)}, which is not the calendar {grain} that {others[0].table} would be "
                f"summed by. The numbers do not show which {self.coarse[0].table} means. {self._remedy(witness)}"
            )
        coarse = listed(one.table for one in self.coarse)
        if verdict == "civil":
            notes.append(f"{self._example(meaning, witness)}, but the numbers show calendar {grain}s in {coarse}.")
            return None
        notes.append(f"{self._example(meaning, witness)}. The {grain}s of {coarse} are taken to be those.")
        for one in fiscal:
            self._widen_ends(meaning, one)
        return meaning

    def _merged(self, witnesses: Sequence[Coverage], calendar: Seen | None = None) -> Fiscal | None:
        several = list(filter(None, [calendar, *(_seen_by(one, self.grain) for one in witnesses)]))
        seen = merged(self.grain, several) if several else None
        spelling = frozenset(one.table for one in witnesses if self.grain in one.times)
        return Fiscal(self.grain, seen, spelling) if seen else None

    def _example(self, fiscal: Fiscal, witness: Coverage) -> str:
        column = witness.times[self.grain]
        key = min(
            column.seen, key=lambda key: (column.seen[key] <= set(column.periods[key].days), min(column.seen[key]))
        )
        days = f"{iso(min(fiscal.seen[key]))} to {iso(max(fiscal.seen[key]))}"
        return f"In {witness.table}, `{witness.layout.name_of(self.grain)}` {shown(key)} holds {days}"

    def _remedy(self, witness: Coverage) -> str:
        return (
            f"For calendar {self.grain}s, set `ignore: [{witness.layout.name_of(self.grain)}]` for {witness.table}. "
            "For fiscal ones, give the calendar under `lookups` with `key: date`."
        )

    def _by_period(self, coverage: Coverage, division: Division) -> dict[str, float]:
        """A table's total in each period that it covers in full."""
        try:
            entries = coverage.entries([], [division])
        except Refused:
            return {}
        (codes, labels), is_whole = (
            entries.keys.columns[self.grain],
            entries.within(self.grain, coverage.span(division)),
        )
        totals = sums(codes, entries.values(coverage.layout.measures.counted(self.totals)), len(labels))
        return {labels[code].as_py(): float(totals[code]) for code in np.unique(codes[is_whole])}

    def _stated(self, division: Division) -> dict[str, float]:
        """The first coarse table's totals, made up for any branch that another table shows it to lack in a period."""
        table, *others = *self.coarse, *self.finer
        lacks = [
            _lacking_shares(table, other, division, other.layout.measures.counted(self.totals)) for other in others
        ]
        return {
            key: total / (1 - max((shares.get(key, 0) for shares in lacks), default=0))
            for key, total in self._by_period(table, division).items()
        }

    def _numbers_favour(self, fiscal: Fiscal) -> str | None:
        """Under which reading the finest table follows the coarse one far more closely, if under either."""
        if not self.coarse[0].times[self.grain].is_dated or self.grain == "week":
            return "fiscal"
        readings = {"civil": Division(self.grain), "fiscal": Division(self.grain, fiscal=fiscal)}
        stated = self._stated(readings["civil"])
        summed = {name: self._by_period(self.finer[0], division) for name, division in readings.items()}
        common = sorted(set(stated).intersection(*summed.values()))
        common = [key for key in common if len(fiscal.ends.get(key, ())) < 2] or common
        misfit = {}
        for name, found in summed.items():
            ours, theirs = (np.array([totals[key] for key in common]) for totals in (found, stated))
            level = theirs.sum() / ours.sum() if len(common) > 2 and ours.sum() else 1.0  # one team may just run high
            misfit[name] = abs(level * ours - theirs).sum()
        best, other = sorted(misfit, key=misfit.__getitem__)
        needed = max(_DECISIVE, _DECISIVE_ONCE ** (1 / max(len(common), 1)))
        return best if common and needed * misfit[best] <= misfit[other] else None

    def _widen_ends(self, fiscal: Fiscal, witness: Coverage) -> None:
        """Four weeks at an end can be a whole month or most of one. Where the pattern does not say, the numbers do."""
        division = Division(self.grain, fiscal=fiscal)
        summed, stated = self._by_period(witness, division), self._stated(division)
        ratios = {key: summed[key] / stated[key] for key in summed if stated.get(key)}
        for key, could_be in fiscal.ends.items():
            if key in ratios and (others := [ratio for other, ratio in ratios.items() if other != key]):
                share = len(could_be[0].days) / len(could_be[-1].days)
                if share < _TELLING and ratios[key] < (1 + share) / 2 * np.median(others):
                    fiscal.periods[key] = could_be[-1]
