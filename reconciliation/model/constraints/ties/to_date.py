"""`to_date`: a period that began before a table's first day is tied as the sales so far plus the days left.

A daily table begins on 11 March, and has 200 Rugs until the month's end. The actuals have 90 from 1 to 10 March. Then
90 + 200 is tied to March in the monthly table. The 90 are a constant of the daily side, and never move.
"""

import datetime as dt
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.compute.arrays.keys import KeyIndex, Keys
from reconciliation.data.actuals.gaps import days_in_words
from reconciliation.data.coverage import Coverage
from reconciliation.data.measures import Factor, tables_like_actuals, why_unlike_actuals
from reconciliation.data.over_time import is_summed
from reconciliation.data.periods.spans import Span
from reconciliation.errors import Refused
from reconciliation.model.constraints.blocks import FAR_APART
from reconciliation.model.constraints.sold import (
    ADD_MISSING_ROWS,
    MOST_UNSOLD,
    SPELL_ALIKE,
    CannotCount,
    Sold,
    WantedSales,
    from_and_to,
)
from reconciliation.model.constraints.ties.matching import PeriodSales, Tie
from reconciliation.model.constraints.ties.pairings import Pairing, pairing_of
from reconciliation.model.constraints.ties.pairs import Pair, asked_pairs
from reconciliation.plan import Plan
from reconciliation.plan.inputs import ACTUALS
from reconciliation.remarks import Note, Remark, ReviewWarning
from reconciliation.sources.periods.spellings import Period
from reconciliation.text import amount, listed, sample_keys

_LONGEST_PERIOD_DAYS = 371  # a year of 53 weeks


class TieWithSales(NamedTuple):
    tie: Tie
    notes: list[Remark]  # on the periods that have begun, and still stay untied


class _BegunPeriod(NamedTuple):
    """A period of a tie that began before the first day of one side's table, and that the table covers from then on."""

    side: int
    code: int  # its place among the tie's periods
    days_gone: range


def sales_for_ties(plan: Plan, _: dt.date | None, coverages: Mapping[str, Coverage]) -> Iterator[WantedSales]:
    """Ask for the sales of each pair whose tables begin on different days.

    If months begin on 1 March and days on 11 March, their tie may count the sales from 1 to 10 March.
    """
    for pair in asked_pairs(plan, coverages):
        first_days = _first_days(pair)
        if len(first_days) == 2 and not pair.is_merged and all(map(is_summed, pair.coverages)):
            earlier, later = sorted(first_days)
            yield WantedSales((max(earlier, later - _LONGEST_PERIOD_DAYS), later - 1), pair.labels)


def _first_days(pair: Pair) -> set[int]:
    try:
        divisions = pairing_of(pair).divisions
    except Refused:  # building the ties says why
        return set()
    spans = [coverage.span(divisions[0] if divisions else None) for coverage in pair.coverages]
    return {span[0] for span in spans if span}


def span_with_sales(span: Span | None, sold: Sold | None) -> Span | None:
    """Extend a table's span back to the first day of the actuals, if no day lies between the two."""
    if span is None or sold is None or sold.span is None:
        return span
    first_sold, last_sold = sold.span
    return (first_sold, span[1]) if first_sold < span[0] <= last_sold + 1 else span


def add_sales(tie: Tie, sold: Sold | None, plan: Plan) -> TieWithSales:
    """Tie the keys that only one side's first day has left untied. Without sales, the tie stays as it is."""
    if sold is None:
        return TieWithSales(tie, [])
    notes: list[Remark] = []
    for begun in _begun_periods(tie):
        keys = _keys_to_tie(tie, begun)
        if not keys.any():
            continue
        try:
            tie, warnings = _with_sales_of_period(tie, begun, keys, sold, plan)
            notes += warnings
        except CannotCount as reason:
            notes.append(Note(f"{_in_words(tie, tie.periods[begun.code])} has begun, and stays untied: {reason}."))
    return TieWithSales(tie, notes)


def _begun_periods(tie: Tie) -> list[_BegunPeriod]:
    if not tie.pairing.divisions:
        return []
    begun = []
    for side, coverage in enumerate(tie.pairing.coverages):
        span = coverage.span(tie.pairing.divisions[0])
        if span is None:
            continue
        first, last = span
        for code, period in enumerate(tie.periods):
            if period.days and period.days[0] < first <= period.days[-1] <= last:
                begun.append(_BegunPeriod(side, code, range(period.days[0], first)))
    return begun


def _keys_to_tie(tie: Tie, begun: _BegunPeriod) -> Flags:
    """Flag the period's keys that the other side covers in full. Both must have them, unless absent rows mean zero."""
    codes = tie.keys.columns[tie.pairing.divisions[0].grain].codes
    keys = (codes == begun.code) & ~tie.beyond[1 - begun.side]
    if tie.pairing.unmatched != "zero":
        keys &= tie.present[0] & tie.present[1]
    return keys


def _with_sales_of_period(tie: Tie, begun: _BegunPeriod, keys: Flags, sold: Sold, plan: Plan) -> TieWithSales:
    """Make the sales of the days gone the constant of these keys, which then no longer reach beyond the side.

    Absent rows are not taken as no sales. A key that lacks some stays untied, with a warning.
    """
    pairing, period = tie.pairing, tie.periods[begun.code]
    _require_first_day(pairing, begun)
    sold.require_span(begun.days_gone)
    sold.require_columns(pairing.labels)
    sales_by_class = sold.times(_factor_of_sales(pairing, begun.side, plan))
    classes = sold.classes_on(begun.days_gone)
    coverage = pairing.coverages[begun.side]
    if coverage.dates and coverage.dates[0] <= begun.days_gone[-1]:
        raise CannotCount(f"{coverage.table} begins in the middle of a day")
    if missing := sold.missing_among(begun.days_gone, coverage):
        return TieWithSales(tie, [_gap_warning(tie, period, f"no rows at all for {days_in_words(missing)}")])

    key_numbers = np.flatnonzero(keys)
    series_of_key, series = tie.keys.select(pairing.labels).take(key_numbers).distinct()
    if series.size < len(key_numbers):
        raise CannotCount("its keys do not each have days of their own")
    series_of_class = _find_series(tie, begun, series, sold, classes)
    is_in_series = series_of_class >= 0
    totals = sums(series_of_class[is_in_series], sales_by_class[classes[is_in_series]], series.size)
    has_gaps = sold.series_with_gaps(classes[is_in_series], series_of_class[is_in_series], series.size)[series_of_key]
    warnings: list[Remark] = []
    if has_gaps.any():
        samples = sample_keys(series.records(series_of_key[has_gaps][:3]), int(has_gaps.sum()))
        warnings.append(_gap_warning(tie, period, f"no rows on some days for {samples}"))
        keys = keys.copy()
        keys[key_numbers[has_gaps]] = False

    constants = list(tie.constants)
    constants[begun.side] = constants[begun.side].copy()
    constants[begun.side][keys] = totals[series_of_key[~has_gaps]]
    beyond = list(tie.beyond)
    beyond[begun.side] = beyond[begun.side] & ~keys
    left_out = sales_by_class[classes[~is_in_series]].sum()
    sales = PeriodSales(begun.side, period, keys, begun.days_gone, left_out, len(classes) > 0)
    tie = replace(tie, constants=(constants[0], constants[1]), beyond=(beyond[0], beyond[1]), sales=(*tie.sales, sales))
    return TieWithSales(tie, warnings)


def _gap_warning(tie: Tie, period: Period, finding: str) -> ReviewWarning:
    text = f"{_in_words(tie, period)} has begun, and the actuals have {finding}. That stays untied. {ADD_MISSING_ROWS}"
    return ReviewWarning(kind="gaps", tables=[ACTUALS, *tie.pairing.tables], text=text)


def _require_first_day(pairing: Pairing, begun: _BegunPeriod) -> None:
    fiscal = pairing.divisions[0].fiscal
    if fiscal:
        is_known = begun.days_gone[0] >= fiscal.span[0]
    else:  # a quarter that is made of fiscal months by their names need not begin on its civil day
        is_known = not any(coverage.fiscal for coverage in pairing.coverages)
    if not is_known or not pairing.coverages[begun.side].is_dated:
        raise CannotCount("its first day is not known. Give a calendar under `lookups` with `key: date`")


def _factor_of_sales(pairing: Pairing, side: int, plan: Plan) -> Factor:
    """Convert the actuals to the tie's unit, with the factor of a side that counts what they do."""
    like_actuals = tables_like_actuals(plan)
    sides = [candidate for candidate in (side, 1 - side) if pairing.tables[candidate] in like_actuals]
    if not sides:
        raise CannotCount(
            f"{pairing.tables[side]} cannot take the sales: {why_unlike_actuals(plan, pairing.tables[side])}"
        )
    return pairing.factors[sides[0]]


def _find_series(tie: Tie, begun: _BegunPeriod, series: Keys, sold: Sold, classes: Ints) -> Ints:
    """Give each of these classes of the actuals its number among the series, or -1."""
    pairing = tie.pairing
    labels = {
        key: sold.labels_as_in(pairing.tables, key, tie.keys.columns[key].labels, classes) for key in pairing.labels
    }
    numbers = KeyIndex(series).find(Keys(labels, len(classes)))
    if len(classes) and numbers.max() < 0:
        raise Refused(
            f"The actuals {from_and_to(begun.days_gone)} match no key of {pairing.name} on "
            f"{listed(pairing.labels)}, so `to_date` would take nothing as sold. Spell the labels alike in both."
        )
    return numbers


def describe_sales(tie: Tie, by_measure: Mapping[str, Floats]) -> list[Remark]:
    """Say which sales a tie counts, and warn if they do not fit. Call this last: fills change its totals and keys."""
    notes = []
    warnings: list[Remark] = []
    for sales in tie.sales:
        keys = sales.keys & tie.tied
        if not keys.any():
            continue
        counted = amount(tie.constants[sales.side][keys].sum())
        rest = f" {amount(sales.left_out)} more were sold under other keys." if sales.left_out else ""
        notes.append(
            Note(f"{_in_words(tie, sales.period)} counts the {counted} sold {from_and_to(sales.days_gone)}.{rest}")
        )
        warnings += _check_totals(tie, sales, keys, by_measure)
    return [*notes, *warnings]


def _check_totals(tie: Tie, sales: PeriodSales, keys: Flags, by_measure: Mapping[str, Floats]) -> Iterator[Remark]:
    total = tie.totals(sales.side, by_measure)[keys].sum()
    other_total = tie.totals(1 - sales.side, by_measure)[keys].sum()
    are_far_apart = max(total, other_total) > FAR_APART * min(total, other_total) > 0
    if are_far_apart or (other_total > 0 and not sales.has_actuals):
        text = (
            f"{_in_words(tie, sales.period)} has {amount(total)} with the sales so far, where "
            f"{tie.pairing.tables[1 - sales.side]} has {amount(other_total)}. Check that the actuals have the same "
            "unit and scope, and that the forecast is for the whole period."
        )
        yield ReviewWarning(kind="totals_apart", tables=tie.pairing.tables, text=text)
        return
    sold, forecast = tie.constants[sales.side], tie.totals(1 - sales.side, by_measure)
    unsold = np.flatnonzero(keys & (sold == 0) & (forecast > 0))
    if forecast[unsold].sum() > MOST_UNSOLD * other_total and sales.left_out > MOST_UNSOLD * sold[keys].sum():
        samples = sample_keys(tie.named_keys(unsold[:3]).records(range(len(unsold[:3]))), len(unsold))
        text = f"{_in_words(tie, sales.period)} counts no sales for {samples}. {SPELL_ALIKE}"
        yield ReviewWarning(kind="totals_apart", tables=[ACTUALS, *tie.pairing.tables], text=text)


def _in_words(tie: Tie, period: Period) -> str:
    return f"In {tie.pairing.name}, {tie.pairing.grain} {period.key}"


def advice_on_begun_periods(plan: Plan) -> str | None:
    """Advise a planner whose periods are untied for their horizons, unless the plan counts the sales so far already."""
    if plan.is_to_date:
        return None
    return "One that has begun can be tied with `to_date: true` under `actuals`."
