"""Settles which days a table means by its weeks, months, quarters or years, when it has no finer column to say so.

They are the civil ones, unless a calendar or a finer table that it is tied to gives the same labels other days. If a
weekly table files the week of 29 March under the month 2027-03, then 2027-03 in a monthly table may end on 4 April.
"""

import copy
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.coverage import Coverage
from reconciliation.data.periods.columns import OF_THE_YEAR, TimeColumn
from reconciliation.data.periods.divisions import Division
from reconciliation.data.periods.fiscal import Fiscal, Seen, merged
from reconciliation.data.spellings import unify_spellings
from reconciliation.errors import Refusals, Refused
from reconciliation.model.constraints.ties.divisions import with_labels_beyond
from reconciliation.model.constraints.ties.fiscal_fit import TablesOfGrain, favoured_reading, longer_ends
from reconciliation.model.constraints.ties.pairs import Pair, asked_pairs, coarseness, pairs_in_rules
from reconciliation.plan import GRAINS, Plan
from reconciliation.remarks import Note, Refusal, Remark
from reconciliation.sources.periods.spellings import Period, iso
from reconciliation.text import listed, shown

_WEEK_OVERHANG_DAYS = 6  # by which a week can reach out of a month that it touches


class _Meaning(NamedTuple):
    fiscal: Fiscal | None  # None for the civil periods
    notes: Sequence[Note] = ()


def with_common_meanings(
    plan: Plan, coverages: Mapping[str, Coverage], totals: Mapping[str, Floats]
) -> tuple[dict[str, Coverage], list[Remark]]:
    """Give new coverages that mean the same by a label: they spell it alike, and give a period the same days."""
    settled, notes = unify_spellings(coverages)
    refusals = Refusals()
    pairs = [*asked_pairs(plan, settled), *pairs_in_rules(plan, settled)]
    for grain in GRAINS[1:]:  # finest first, since fiscal months make fiscal quarters
        for tables in _tables_of_grain(grain, settled, pairs, totals):
            with refusals.gathered():
                meaning = _meaning_of(tables)
                notes += meaning.notes
                fiscal = with_labels_beyond(meaning.fiscal, _period_labels(tables)) if meaning.fiscal else None
                for coverage in tables.coarse:
                    settled[coverage.table] = coverage.with_fiscal(fiscal)
    return settled, [*notes, *map(Refusal, refusals.messages)]


def _period_labels(tables: TablesOfGrain) -> list[str]:
    return [label for coverage in tables.coarse for label in coverage.times[tables.grain].periods]


def _tables_of_grain(
    grain: str, coverages: Mapping[str, Coverage], pairs: Sequence[Pair], totals: Mapping[str, Floats]
) -> list[TablesOfGrain]:
    """Group the tables of a grain that are tied to each other by it, each group with the finer tables that it meets."""
    links = [set(pair.tables) for pair in pairs if pair.grain == grain]
    names = [name for name, coverage in coverages.items() if coverage.grain == grain]
    groups = []
    for coarse in _connected_groups(names, links):
        partners: set[str] = set()
        for link in links:
            if not link.isdisjoint(coarse):
                partners |= link
        dated = [coverages[name] for name in partners if coverages[name].is_dated]
        finer = [coverage for coverage in dated if coarseness(coverage.grain) < coarseness(grain)]
        finer.sort(key=lambda coverage: (coarseness(coverage.grain), coverage.table))
        groups.append(TablesOfGrain(grain, [coverages[name] for name in coarse], finer, totals))
    return groups


def _connected_groups(names: Sequence[str], links: Sequence[set[str]]) -> list[tuple[str, ...]]:
    """Group the tables that links among themselves join. Each group is in the order of its names."""
    group_of = {name: {name} for name in names}
    for link in links:
        if link <= group_of.keys():
            first, second = link
            joined = group_of[first] | group_of[second]
            group_of |= dict.fromkeys(joined, joined)
    return list(dict.fromkeys(tuple(sorted(group)) for group in group_of.values()))


def _meaning_of(tables: TablesOfGrain) -> _Meaning:
    """Go by a calendar, or else by a finer table's column of this grain, or else by finer periods that are fiscal."""
    grain = tables.grain
    with_column = [coverage for coverage in tables.finer if grain in coverage.times]
    if grain in OF_THE_YEAR and tables.coarse[0].time.fiscal_year_starts:
        # The plan has said when these begin. A column can only move their edges, as a calendar of whole weeks does.
        with_column = [coverage for coverage in with_column if _is_nearly_like(tables.coarse[0], coverage)]
    with_fiscal_column = [coverage for coverage in with_column if coverage.times[grain].is_fiscal]
    calendar = tables.coarse[0].from_calendar.get(grain)
    if calendar:
        return _Meaning(_fiscal_from(grain, with_fiscal_column, calendar) or Fiscal(grain, calendar))
    if not with_fiscal_column:
        return _Meaning(_fiscal_from(grain, [coverage for coverage in tables.finer if coverage.fiscal]))
    fiscal = _fiscal_from(grain, with_column) or _fiscal_from(grain, with_fiscal_column)
    if fiscal is None:
        raise Refused(
            f"{listed(coverage.table for coverage in with_fiscal_column)} put the same days in different {grain}s, so "
            f"it is unclear which {tables.coarse[0].table} means. {_remedy(grain, with_fiscal_column[0])}"
        )
    meaning = _civil_or_fiscal(tables, fiscal, with_fiscal_column[0])
    if meaning.fiscal is None:
        return meaning
    for finer in with_fiscal_column:
        fiscal = _with_periods(fiscal, longer_ends(tables, fiscal, finer))
    return _Meaning(fiscal, meaning.notes)


def _with_periods(fiscal: Fiscal, periods: dict[str, Period]) -> Fiscal:
    """Give a copy with other days for some labels. Coverages remember how their periods fall in the original."""
    changed = copy.copy(fiscal)
    changed.periods = fiscal.periods | periods
    return changed


def _civil_or_fiscal(tables: TablesOfGrain, fiscal: Fiscal, shown_by: Coverage) -> _Meaning:
    """Decide whether the coarse tables mean the fiscal periods that the column of a finer table shows."""
    grain = tables.grain
    example = _example(fiscal, shown_by)
    coarse = listed(coverage.table for coverage in tables.coarse)
    reading = favoured_reading(tables, fiscal)
    if reading == "civil":
        return _Meaning(None, [Note(f"{example}, but the numbers show calendar {grain}s in {coarse}.")])
    summed_by_days = [coverage for coverage in tables.finer if coverage.table not in fiscal.witnesses]
    if reading is None and summed_by_days and _is_nearly_civil(shown_by.times[grain]):
        raise Refused(
            f"{example}, which is not the calendar {grain} that {summed_by_days[0].table} would be summed by. "
            f"The numbers do not show which {tables.coarse[0].table} means. {_remedy(grain, shown_by)}"
        )
    return _Meaning(fiscal, [Note(f"{example}. The {grain}s of {coarse} are taken to be those.")])


def _fiscal_from(grain: str, coverages: Sequence[Coverage], calendar: Seen | None = None) -> Fiscal | None:
    """Join the days that a calendar and some tables give each label. Give None if there are none, or they conflict."""
    accounts = [calendar, *(_days_by_label(coverage, grain) for coverage in coverages)]
    with_days = [account for account in accounts if account]
    seen = merged(grain, with_days) if with_days else None
    if not seen:
        return None
    return Fiscal(grain, seen, frozenset(coverage.table for coverage in coverages if grain in coverage.times))


def _days_by_label(coverage: Coverage, grain: str) -> Seen:
    """Give the days that a table has under each label of a coarser grain.

    The days of a fiscal month go with its name: if 2027-03 ends on 4 April, so does the first quarter.
    """
    if coverage.fiscal is None:
        return coverage.times[grain].seen if grain in coverage.times else {}
    if grain in coverage.times:
        outer = coverage.times[grain].keys
    elif coverage.has_civil_names:
        outer = coverage.entries([], [Division.named(grain, coverage.time)]).keys.columns[grain]
    else:
        return {}
    _, pairs = Keys({"inner": coverage.times[coverage.grain or ""].keys, "outer": outer}, coverage.size).distinct()
    days = defaultdict(set)
    for pair in pairs.records(range(pairs.size)):
        if pair["inner"] in coverage.fiscal.seen:
            days[pair["outer"]].update(coverage.fiscal.seen[pair["inner"]])
    return dict(days)


def _is_nearly_like(coarse: Coverage, finer: Coverage) -> bool:
    column = finer.times[coarse.grain or ""]
    return column.year_start == coarse.time.year_start and _is_nearly_civil(column)


def _is_nearly_civil(column: TimeColumn) -> bool:
    """Say whether the column may only file each week under a civil period that it touches."""
    if not column.is_dated:
        return False
    for label, days in column.seen.items():
        civil = column.periods[label].days
        if min(days) < civil[0] - _WEEK_OVERHANG_DAYS or max(days) > civil[-1] + _WEEK_OVERHANG_DAYS:
            return False
    return True


def _example(fiscal: Fiscal, coverage: Coverage) -> str:
    """Name the table's earliest label that holds days outside its civil period."""
    column = coverage.times[fiscal.grain]

    def fiscal_first(label: str) -> tuple[bool, int]:
        is_civil = column.seen[label] <= set(column.periods[label].days)
        return is_civil, min(column.seen[label])

    label = min(column.seen, key=fiscal_first)
    days = f"{iso(min(fiscal.seen[label]))} to {iso(max(fiscal.seen[label]))}"
    return f"In {coverage.table}, `{coverage.layout.name_of(fiscal.grain)}` {shown(label)} holds {days}"


def _remedy(grain: str, coverage: Coverage) -> str:
    return (
        f"For calendar {grain}s, set `ignore: [{coverage.layout.name_of(grain)}]` for {coverage.table}. "
        "For fiscal ones, give the calendar under `lookups` with `key: date`."
    )
