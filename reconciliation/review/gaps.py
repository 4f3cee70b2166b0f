"""Rows that are missing inside a series. A tie puts a period's whole demand on the rows that are left."""

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Hashes, Ints
from reconciliation.data.coverage import Coverage
from reconciliation.data.periods.spans import closed_weekdays
from reconciliation.data.periods.weeks import weekday
from reconciliation.review.clues import ClueFinder
from reconciliation.review.evidence import Evidence, Review
from reconciliation.sources.periods.spellings import Period, period_of
from reconciliation.text import counted, listed, sample_keys

_NEARLY_FULL, _FULL_BUT_FOR_SOME = 0.9, 0.7
_LONGEST_HOLIDAY = 2  # days on which nothing at all is forecast


def check_gaps(evidence: Evidence, review: Review) -> None:
    for table, coverage in evidence.coverages.items():
        ties = [tie.pairing for tie, _ in evidence.sides_of(table) if tie.tied.any()]
        # Under `zero` the plan says that absent rows are no demand.
        if coverage.grain and coverage.is_dated and any(one.unmatched != "zero" for one in ties):
            # A tie on every class column reports an absent class itself.
            is_matched = any(one.grain == coverage.grain and {*coverage.whole_labels} <= {*one.labels} for one in ties)
            _check_series(evidence, coverage, is_matched, review)
            if not any(one.grain == coverage.grain for one in ties):
                _check_periods(coverage, review)


def _check_series(evidence: Evidence, coverage: Coverage, is_matched: bool, review: Review) -> None:
    survey, grain = evidence.surveys[coverage.table], coverage.grain or ""
    own = [key for key in coverage.whole_labels if key in coverage.layout.class_columns]
    series, keys = survey.keys.select(own).distinct()
    column = coverage.times_of_day or coverage.times[grain]
    periods = column.each() if coverage.times_of_day else coverage.own_periods()
    order = sorted(range(len(periods)), key=lambda at: (periods[at].first or 0, periods[at].key))
    if len(periods) < 3 or keys.size * len(periods) > 4 * coverage.size:
        return
    cells = series, np.argsort(order)[column.keys.codes]
    counts, members = np.zeros((keys.size, len(periods))), np.zeros((keys.size, len(periods)), np.uint64)
    np.add.at(counts, cells, survey.counts)
    np.add.at(members, cells, survey.gathered_by(ClueFinder).members)
    periods = [periods[at] for at in order]
    missing = _missing(counts, members, periods if grain == "date" else None)
    fill, has_gap = 1 - missing.sum() / (counts.sum() + missing.sum()), missing.any(axis=1)
    whole = (counts > 0) & (missing == 0)
    is_steady = (members[:, 1:] == members[:, :-1])[whole[:, 1:] & whole[:, :-1]]
    if is_steady.sum() < len(is_steady) / 2:  # rows come and go all the time, as where zeros are left out
        missing *= counts == 0
    if is_matched:
        missing *= counts > 0
    if missing.any() and fill >= (_FULL_BUT_FOR_SOME if has_gap.mean() <= 0.5 and keys.size > 1 else _NEARLY_FULL):
        rows, places = np.nonzero(missing)
        samples = (
            {coverage.layout.name_of(key): label for key, label in {**record, grain: periods[place].key}.items()}
            for record, place in zip(keys.records(rows[:3]), places)
        )
        review.warn(
            "gaps",
            [coverage.table],
            f"{coverage.table} lacks {counted(int(missing.sum()), 'row')} inside series that go on before and after: "
            f"{sample_keys(samples, len(rows))}. A tie puts their demand on the rows that are left. Add them, with 0 "
            "if no demand is expected.",
        )


def _fullest_so_far(counts: Floats) -> tuple[Floats, Ints]:
    """For each cell, the most rows in it or before it, and the last period that had as many."""
    most = np.maximum.accumulate(counts, axis=1)
    return most, np.maximum.accumulate(np.where(counts == most, np.arange(counts.shape[1]), 0), axis=1)


def _missing(counts: Floats, members: Hashes, days: list[Period] | None) -> Floats:
    """By series and period. Fewer rows between different members mean only that some ended and others began."""
    before, earlier = _fullest_so_far(counts)
    after, later = _fullest_so_far(counts[:, ::-1])
    after, later = after[:, ::-1], later[:, ::-1]
    same: Flags = np.take_along_axis(members, earlier, 1) == np.take_along_axis(members[:, ::-1], later, 1)
    expected = np.where(same | (counts == 0), np.minimum(before, after), 0)
    # One store can be closed on Sundays, or at night, while others are open.
    slots = np.array([f"{weekday(day.days[0])}{day.key[10:]}" for day in days or ()])
    for chosen in (slots == slot for slot in set(slots)):
        if chosen.sum() > 1:
            expected[:, chosen] = np.minimum(expected[:, chosen], counts[:, chosen].max(axis=1, keepdims=True))
    return np.maximum(expected - counts, 0)


def _check_periods(coverage: Coverage, review: Review) -> None:
    """Periods that every series lacks, as when one file of a table is lost."""
    grain, periods = coverage.grain or "", sorted(one[1:] for one in coverage.own_periods() if one.days)
    if coverage.apparent_grain != grain or coverage.fiscal:
        return
    closed, absent = closed_weekdays(coverage.dates) if coverage.dates else set(), list[str]()
    for (_, last), (first, _) in zip(periods, periods[1:]):
        days = [day for day in range((last or 0) + 1, first or 0) if weekday(day) not in closed]
        if len(days) > _LONGEST_HOLIDAY:
            absent += dict.fromkeys(period_of(day, grain, coverage.week_start() or 0).key for day in days)
    if absent and len(periods) >= _FULL_BUT_FOR_SOME * (len(periods) + len(absent)):
        review.warn(
            "gaps",
            [coverage.table],
            f"{coverage.table} has no rows at all for `{coverage.layout.name_of(grain)}` {listed(absent)}. A tie puts "
            "their demand on the rows that are left. Add them, with 0 if no demand is expected.",
        )
