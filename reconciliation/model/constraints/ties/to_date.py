"""`to_date`: a period that began before a table's first day is tied as the sales so far plus the days left.

A daily table begins on 11 March, and has 200 Rugs until the month's end. The actuals have 90 from 1 to 10 March. Then
90 + 200 is tied to March in the monthly table. The 90 are a constant of the daily side, and never move.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.compute.arrays.keys import Coded, KeyIndex, Keys, positions
from reconciliation.data.measures import Factor, tables_like_actuals
from reconciliation.data.periods.spans import Span, reaches_out
from reconciliation.errors import Refused
from reconciliation.model.constraints.blocks import FAR_APART
from reconciliation.model.constraints.ties.matching import PeriodSales, Tie
from reconciliation.model.constraints.ties.pairings import Pairing
from reconciliation.plan import Plan
from reconciliation.plan.inputs import ACTUALS
from reconciliation.remarks import Note, Remark, ReviewWarning
from reconciliation.sources.periods.spellings import Period, iso
from reconciliation.text import amount, listed, loosely, matched, shown


@dataclass(frozen=True, eq=False)
class Sold:
    """The actuals of the days that can matter, in classes by the labels that tables are tied on."""

    span: Span | None  # the days that the actuals cover, up to the snapshot
    keys: Keys
    first: Ints  # each class's days
    last: Ints
    totals: Mapping[str, Floats]  # by measure, which is named without the actuals' own factor


class TieWithSales(NamedTuple):
    tie: Tie
    notes: list[Note]  # on the periods that have begun, and still stay untied


class _BegunPeriod(NamedTuple):
    """A period of a tie that began before the first day of one side's table, and that the table covers from then on."""

    side: int
    code: int  # its place among the tie's periods
    days_gone: Span


class _CannotCount(Exception):
    """The sales of a begun period cannot be counted. The message is the reason, as the end of a sentence."""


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
    notes = []
    for begun in _begun_periods(tie):
        keys = _keys_to_tie(tie, begun)
        if not keys.any():
            continue
        try:
            tie = _with_sales_of_period(tie, begun, keys, sold, plan)
        except _CannotCount as reason:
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
                begun.append(_BegunPeriod(side, code, (period.days[0], first - 1)))
    return begun


def _keys_to_tie(tie: Tie, begun: _BegunPeriod) -> Flags:
    """Flag the period's keys that the other side covers in full. Both must have them, unless absent rows mean zero."""
    codes = tie.keys.columns[tie.pairing.divisions[0].grain].codes
    keys = (codes == begun.code) & ~tie.beyond[1 - begun.side]
    if tie.pairing.unmatched != "zero":
        keys &= tie.present[0] & tie.present[1]
    return keys


def _with_sales_of_period(tie: Tie, begun: _BegunPeriod, keys: Flags, sold: Sold, plan: Plan) -> Tie:
    """Make the sales of the days gone the constant of these keys, which then no longer reach beyond the side."""
    pairing = tie.pairing
    first_gone, last_gone = begun.days_gone
    classes = np.flatnonzero((sold.first <= last_gone) & (sold.last >= first_gone))
    _require_first_day(pairing, begun)
    _require_days_and_columns(pairing, begun, sold)
    factor = _factor_of_sales(pairing, begun.side, sold, plan)
    _require_exact_days(pairing, begun, sold, classes)
    key_numbers = np.flatnonzero(keys)
    series_of_key, series = tie.keys.select(pairing.labels).take(key_numbers).distinct()
    if series.size < len(key_numbers):
        raise _CannotCount("its keys do not each have days of their own")

    series_of_class = _find_series(tie, begun, series, sold, classes)
    # The first place takes the sales that are in no series, whose number is -1.
    totals = sums(series_of_class + 1, factor.applied(ACTUALS, sold.totals)[classes], series.size + 1)
    constants = list(tie.constants)
    constants[begun.side] = constants[begun.side].copy()
    constants[begun.side][key_numbers] = totals[1:][series_of_key]
    beyond = list(tie.beyond)
    beyond[begun.side] = beyond[begun.side] & ~keys
    sales = PeriodSales(begun.side, tie.periods[begun.code], keys, begun.days_gone, totals[0], len(classes) > 0)
    return replace(
        tie, constants=(constants[0], constants[1]), beyond=(beyond[0], beyond[1]), sales=(*tie.sales, sales)
    )


def _require_first_day(pairing: Pairing, begun: _BegunPeriod) -> None:
    fiscal = pairing.divisions[0].fiscal
    if fiscal:
        is_known = begun.days_gone[0] >= fiscal.span[0]
    else:  # a quarter that is made of fiscal months by their names need not begin on its civil day
        is_known = not any(coverage.fiscal for coverage in pairing.coverages)
    if not is_known or not pairing.coverages[begun.side].is_dated:
        raise _CannotCount("its first day is not known. Give a calendar under `lookups` with `key: date`")


def _require_days_and_columns(pairing: Pairing, begun: _BegunPeriod, sold: Sold) -> None:
    if sold.span is None or reaches_out(Period("", *begun.days_gone), sold.span):
        known = f"run from {iso(sold.span[0])} to {iso(sold.span[1])}" if sold.span else "name no earlier day"
        raise _CannotCount(f"it needs the actuals {_days(begun.days_gone)}, and as of the snapshot they {known}")
    for key in pairing.labels:
        if key not in sold.keys.columns:
            raise _CannotCount(f"the actuals have no column `{key}`")


def _factor_of_sales(pairing: Pairing, side: int, sold: Sold, plan: Plan) -> Factor:
    """Convert the actuals to the tie's unit, with the factor of a side that counts what they do."""
    like_actuals = tables_like_actuals(plan)
    sides = [candidate for candidate in (side, 1 - side) if pairing.tables[candidate] in like_actuals]
    if not sides:
        raise _CannotCount("its tables are in another measure than the actuals")
    factor = pairing.factors[sides[0]]
    if factor.measure(ACTUALS) not in sold.totals:
        raise _CannotCount(f"the actuals have no column `{factor.columns[0]}`, and no lookup gives it to them")
    return factor


def _require_exact_days(pairing: Pairing, begun: _BegunPeriod, sold: Sold, classes: Ints) -> None:
    """Make sure that no day outside the period is counted, and none both as sold and as forecast."""
    first_gone, last_gone = begun.days_gone
    if (sold.first[classes] < first_gone).any() or (sold.last[classes] > last_gone).any():
        raise _CannotCount(f"the actuals' periods do not add up to the days {_days(begun.days_gone)}")
    coverage = pairing.coverages[begun.side]
    if coverage.dates and coverage.dates[0] <= last_gone:
        raise _CannotCount(f"{coverage.table} begins in the middle of a day")


def _find_series(tie: Tie, begun: _BegunPeriod, series: Keys, sold: Sold, classes: Ints) -> Ints:
    """Give each of these classes of the actuals its number among the series, or -1."""
    pairing = tie.pairing
    labels = {key: _respelt(sold.keys.columns[key].take(classes).compact(), key, tie) for key in pairing.labels}
    numbers = KeyIndex(series).find(Keys(labels, len(classes)))
    if len(classes) and numbers.max() < 0:
        raise Refused(
            f"The actuals {_days(begun.days_gone)} match no key of {pairing.name} on "
            f"{listed(pairing.labels)}, so `to_date` would take nothing as sold. Spell the labels alike in both."
        )
    return numbers


def _respelt(column: Coded, key: str, tie: Tie) -> Coded:
    """Spell the actuals' labels as the tie does. Refuse a label that misses by a little: it would count as no sales."""
    if (positions(column.labels, tie.keys.columns[key].labels) >= 0).all():
        return column
    tie_labels = set(tie.keys.columns[key].labels.to_pylist())
    sold_labels = column.labels.to_pylist()
    unsold = sorted(tie_labels.difference(sold_labels))
    same = {matched(label): label for label in unsold}
    respelt = [label if label in tie_labels else same.get(matched(label), label) for label in sold_labels]

    similar = {loosely(label): label for label in set(unsold).difference(respelt)}
    near_misses = []
    for label in respelt:
        if label not in tie_labels and loosely(label) in similar:
            near_misses.append(f"{shown(label)} and {shown(similar[loosely(label)])}")
    if near_misses:
        raise Refused(
            f"The actuals and {' and '.join(tie.pairing.tables)} have labels in `{key}` that are nearly the same: "
            f"{listed(near_misses, 3)}. `to_date` would miss those sales. Spell them alike."
        )
    return column.relabelled(pa.array(respelt, pa.string()))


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
        notes.append(Note(f"{_in_words(tie, sales.period)} counts the {counted} sold {_days(sales.days_gone)}.{rest}"))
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


def _in_words(tie: Tie, period: Period) -> str:
    return f"In {tie.pairing.name}, {tie.pairing.grain} {period.key}"


def _days(span: Span) -> str:
    first, last = span
    return f"from {iso(first)} to {iso(last)}" if first < last else f"on {iso(first)}"


def advice_on_begun_periods(plan: Plan) -> str | None:
    """Advise a planner whose periods are untied for their horizons, unless the plan counts the sales so far already."""
    if plan.is_to_date:
        return None
    return "One that has begun can be tied with `to_date: true` under `actuals`."
