"""Periods that stand for other days than they are read as. A tie then moves demand by a week, or by nine months.

Three things can show it: the column's name, the tables' spans, and their numbers. `readings.py` has an example. A
setting that says how they are read settles the matter.
"""

import calendar
import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass

from reconciliation.compute.arrays import sums
from reconciliation.data.coverage import Coverage
from reconciliation.data.periods import readings
from reconciliation.data.periods.calendars import CALENDAR
from reconciliation.data.periods.columns import OF_THE_YEAR
from reconciliation.data.periods.readings import Fit, Reading, Timeline
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.pairs import coarseness
from reconciliation.remarks import Refusal, Remark, ReviewWarning
from reconciliation.review.evidence import Evidence, names_of_column
from reconciliation.sources.periods.civil import iso
from reconciliation.sources.periods.fiscal_years import is_named_fiscal

_NOTICEABLE_MISFIT = 0.01
# How many times closer another reading must fit, and at what odds for each reading that is tried.
_BY_NUMBERS_ALONE = (3, 1000)
_BESIDE_THE_SPAN = (2, 30)


@dataclass(frozen=True)
class _Case:
    """One table's periods, as they meet those of another."""

    coverage: Coverage
    other: Coverage
    as_read: Timeline
    other_timeline: Timeline
    telling_name: str | None  # of a column, if that says that the periods are not as they are read

    def fit(self, timeline: Timeline) -> Fit:
        if coarseness(self.coverage.grain) < coarseness(self.other.grain):
            return readings.fit(timeline, self.other_timeline)
        return readings.fit(self.other_timeline, timeline)


def check_misread_periods(evidence: Evidence) -> Iterator[Remark]:
    """Give each table one remark at most. A refusal goes before a warning."""
    if "periods" in evidence.plan.validation.accept:
        return
    not_summed = evidence.plan.tables_not_summed
    for table, coverage in evidence.coverages.items():
        if coverage.grain in (None, "date") or not _has_plain_days(coverage):
            continue
        if table in not_summed:
            continue  # the readings are judged by sums over time
        remarks = [
            remark for tie, side in evidence.compared_sides_of(table) if (remark := _check_side(evidence, tie, side))
        ]
        remarks.sort(key=lambda remark: not isinstance(remark, Refusal))
        yield from remarks[:1] or _check_against_actuals(evidence, coverage)


def _has_plain_days(coverage: Coverage) -> bool:
    """Say whether its labels alone give its periods their days, with no calendar and no cut weeks."""
    column = coverage.times[coverage.grain or ""]
    return column.is_dated and not coverage.fiscal and not column.cuts


def _check_side(evidence: Evidence, tie: Tie, side: int) -> Remark | None:
    coverage, other = tie.pairing.coverages[side], tie.pairing.coverages[1 - side]
    if tie.pairing.grain is None or not all(period.days for period in other.own_periods()):
        return None
    if coverage.grain in other.times and other.grain != coverage.grain:
        return None  # the other table says in which of these periods its own lie
    name = _telling_name(evidence, coverage)
    other_name = _telling_name(evidence, other)
    if name and other_name and is_named_fiscal(name) == is_named_fiscal(other_name):
        name = None  # both are misread alike, which leaves their tie as it should be
    case = _Case(coverage, other, _timeline(evidence, tie, side), _timeline(evidence, tie, 1 - side), name)
    return _judge(case, list(_other_readings(evidence, case)))


def _timeline(evidence: Evidence, tie: Tie, side: int) -> Timeline:
    coverage = tie.pairing.coverages[side]
    periods = coverage.own_periods()
    totals = tie.pairing.factor(side).applied(coverage.layout.name, evidence.totals_by_measure)
    return Timeline.of(periods, sums(coverage.times[coverage.grain or ""].keys.codes, totals, len(periods)))


def _has_dates(evidence: Evidence, coverage: Coverage) -> bool:
    return readings.is_a_day(evidence.surveys[coverage.table].keys.columns[coverage.grain or ""].labels[0].as_py())


def _telling_name(evidence: Evidence, coverage: Coverage) -> str | None:
    """Find a time column that is named like `Week Ending` or `Fiscal Year`, though no setting says so."""
    file, grain = evidence.plan.tables[coverage.table], coverage.grain or ""
    names = [name for key in (grain, "year") for name in names_of_column(evidence.plan, file, coverage.layout, key)]
    if _has_dates(evidence, coverage):
        is_open = grain == "week" and coverage.time.week_named_by is None
        return min(filter(readings.is_named_by_end, names), default=None) if is_open else None
    return None if coverage.time.fiscal_year_starts else min(filter(is_named_fiscal, names), default=None)


def _other_readings(evidence: Evidence, case: _Case) -> Iterator[Reading]:
    coverage, file = case.coverage, evidence.plan.tables[case.coverage.table]
    has_dates = _has_dates(evidence, coverage)
    if coverage.grain != "week":
        could_be_fiscal = coverage.grain in OF_THE_YEAR or case.telling_name
        if could_be_fiscal and not has_dates and not coverage.time.fiscal_year_starts:
            yield from readings.readings_of_civil_periods(case.as_read, coverage.grain or "")
    elif has_dates and not file.week_named_by and coverage.time.week_named_by != "first":
        yield from readings.readings_of_dated_weeks(case.as_read, coverage.time.naming_day)
    elif not has_dates and coverage.time.week_numbers is None:
        yield from readings.readings_of_iso_weeks(case.as_read)


def _judge(case: _Case, others: list[Reading]) -> Remark | None:
    as_read = case.fit(case.as_read)
    if as_read.has_same_span:
        return None
    fits = [(reading, fit) for reading in others if (fit := case.fit(reading.timeline)).periods]
    fits.sort(key=lambda pair: (not pair[1].has_same_span, pair[1].misfit))
    for reading, fit in fits:
        times, odds = _BESIDE_THE_SPAN if fit.has_same_span else _BY_NUMBERS_ALONE
        is_closer = as_read.misfit > max(times * fit.misfit, _NOTICEABLE_MISFIT)
        numbers_show_it = is_closer and fit.odds_against(as_read) > odds * (1 if fit.has_same_span else len(others))
        numbers_deny_it = as_read.odds_against(fit) > _BESIDE_THE_SPAN[1]
        name_shows_it = case.telling_name and (fit.has_same_span or reading.setting == "week_named_by")
        if numbers_show_it or (name_shows_it and not numbers_deny_it):
            return Refusal(_in_words(case, reading, fit, as_read if numbers_show_it else None))
        # Two horizons of one length are often whole weeks apart, but seldom six days or eight.
        is_odd_shift = (reading.timeline.span[0] - case.as_read.span[0]) % 7 and case.coverage.grain == "week"
        # One year can be a rolling one, but hardly several that also fit better.
        are_fiscal_years = case.coverage.grain == "year" and fit.periods > 1 and fit.misfit < as_read.misfit
        if fit.has_same_span and (is_odd_shift or are_fiscal_years) and not numbers_deny_it:
            return _warning(case, _in_words(case, reading, fit, None))
    is_named_so = case.telling_name and is_named_fiscal(case.telling_name)
    if is_named_so and not _looks_civil(case, as_read, [fit for _, fit in fits]):
        return _warning(
            case,
            f"`{case.telling_name}` in {case.coverage.table} is named like fiscal periods, but is read as civil ones "
            f"in the tie to {case.other.table}. Give the year's first month, as in `fiscal_year_starts: 4`, or "
            f"{CALENDAR}. If it is January, set `fiscal_year_starts: 1`.",
        )
    return None


def _looks_civil(case: _Case, as_read: Fit, others: list[Fit]) -> bool:
    """Say whether the spans or the numbers speak for civil periods."""
    (first, last), (other_first, other_last) = case.as_read.span, case.other_timeline.span
    at_new_year = [dt.date.fromordinal(day).timetuple().tm_yday == 1 for day in (other_first, other_last + 1)]
    if first == other_first or last == other_last or any(at_new_year):
        return True
    return bool(others) and all(as_read.odds_against(fit) > _BESIDE_THE_SPAN[1] for fit in others)


def _in_words(case: _Case, reading: Reading, fit: Fit, as_read: Fit | None) -> str:
    """`as_read` is given if the numbers speak for the other reading."""
    table, other, grain = case.coverage.table, case.other.table, case.coverage.grain or ""
    read_as, could_be, as_it_is = {
        "week_named_by": (
            f"dated by their {case.coverage.time.naming_day} day",
            f"weeks that are dated by their {reading.value} day",
            case.coverage.time.naming_day,
        ),
        "week_numbers": ("ISO weeks", f"a spreadsheet's weeks from {str(reading.value).title()}", "iso"),
        "fiscal_year_starts": ("civil ones", f"those of years from {_month_name(reading.value)}", "1"),
    }[reading.setting]
    signs = [f"their column is called `{case.telling_name}`"] if case.telling_name else []
    if fit.has_same_span:
        signs.append(f"they would span the same days as {other}")
    if as_read:
        signs.append(f"their totals would differ from those of {other} by {fit.misfit:.1%}, not {as_read.misfit:.1%}")
    remedy = f"Set `{reading.setting}: {reading.value}` for {table}"
    if reading.is_by_first_year:
        remedy += ", and write each year as 2027/28, since one number is the year in which it ends"
    if reading.setting == "fiscal_year_starts":
        remedy += f", or give {CALENDAR}"
    spans = [" to ".join(map(iso, timeline.span)) for timeline in (case.as_read, reading.timeline)]
    return (
        f"The {grain}s in `{case.coverage.layout.name_of(grain)}` of {table} are read as {read_as}, from {spans[0]}. "
        f"They look like {could_be}, from {spans[1]}: {', and '.join(signs)}. {remedy}. If they are read rightly, set "
        f"`{reading.setting}: {as_it_is}` for it."
    )


def _month_name(month: str | int) -> str:
    return calendar.month_name[month] if isinstance(month, int) else ""


def _warning(case: _Case, text: str) -> ReviewWarning:
    return ReviewWarning(kind="periods", tables=[case.coverage.table, case.other.table], text=text)


def _check_against_actuals(evidence: Evidence, coverage: Coverage) -> Iterator[ReviewWarning]:
    """Weeks that all tables date by their end tie well, but would be matched to the next week's sales."""
    name = _telling_name(evidence, coverage)
    if evidence.plan.depends_on_actuals and name and readings.is_named_by_end(name):
        yield ReviewWarning(
            kind="periods",
            tables=[coverage.table],
            text=f"`{name}` in {coverage.table} is read as each week's first day, and is matched to the actuals so. "
            "Set `week_named_by: last` for the table or, if it is the first day, `week_named_by: first`.",
        )
