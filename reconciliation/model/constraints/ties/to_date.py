"""`to_date`: a period that began before a table's first day is tied as the sales so far plus the days left."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.compute.arrays.keys import Coded, KeyIndex, Keys, positions
from reconciliation.data.measures import Factor, tables_like_actuals
from reconciliation.data.periods.spans import Span, reaches_out
from reconciliation.errors import Refused
from reconciliation.model.constraints.blocks import FAR_APART
from reconciliation.model.constraints.ties.matching import Begun, Tie
from reconciliation.plan import Plan
from reconciliation.plan.inputs import ACTUALS
from reconciliation.sources.periods.spellings import Period, iso
from reconciliation.text import amount, listed, loosely, matched, shown


@dataclass(frozen=True)
class Sold:
    """The actuals of the days that can matter, in classes by the labels that tables are tied on."""

    span: Span | None  # the days that the actuals cover, up to the snapshot
    keys: Keys
    first: Ints  # each class's days
    last: Ints
    totals: Mapping[str, Floats]  # by measure, which is named without the actuals' own factor

    def extended(self, span: Span | None) -> Span | None:
        """A table's span, with the days before it that are known."""
        return (self.span[0], span[1]) if span and self.span and self.span[0] < span[0] <= self.span[1] + 1 else span


def add_sales(tie: Tie, sold: Sold, plan: Plan) -> None:
    """Tie the keys that only one side's first day has left untied."""
    pairing = tie.pairing
    for side, coverage in enumerate(pairing.coverages if pairing.divisions else ()):
        if (span := coverage.span(pairing.divisions[0])) is None:
            continue
        for code, period in enumerate(tie.periods):
            if not (period.days and period.days[0] < span[0] <= period.days[-1] <= span[1]):
                continue
            keys = (tie.keys.columns[pairing.divisions[0].grain].codes == code) & ~tie.beyond[1 - side]
            keys &= tie.present[0] & tie.present[1] if pairing.unmatched != "zero" else True
            if keys.any():
                _add_period(tie, side, period, keys, (period.days[0], span[0] - 1), sold, plan)


def _add_period(tie: Tie, side: int, period: Period, keys: Flags, gone: Span, sold: Sold, plan: Plan) -> None:
    pairing, alike = tie.pairing, tables_like_actuals(plan)
    factor = next((pairing.factors[one] for one in (side, 1 - side) if pairing.tables[one] in alike), None)
    chosen = np.flatnonzero(keys)
    numbers, series = tie.keys.select(pairing.labels).take(chosen).distinct()
    classes = np.flatnonzero((sold.first <= gone[1]) & (sold.last >= gone[0]))
    if reason := _obstacle(tie, side, sold, gone, classes, factor) or (
        series.size < len(chosen) and "its keys do not each have days of their own"
    ):
        tie.notes.append(f"{_in_words(tie, period)} has begun, and stays untied: {reason}.")
        return
    assert factor is not None
    labels = {key: _respelt(key, sold.keys.columns[key].take(classes).compact(), tie) for key in pairing.labels}
    found, values = KeyIndex(series).find(Keys(labels, len(classes))), factor.applied(ACTUALS, sold.totals)[classes]
    if len(classes) and found.max() < 0:
        raise Refused(
            f"The actuals {_days(gone)} match no key of {' = '.join(pairing.tables)} on "
            f"{listed(pairing.labels)}, so `to_date` would take nothing as sold. Spell the labels alike in both."
        )
    by_key = sums(found + 1, values, series.size + 1)
    tie.sold.setdefault(side, np.zeros(tie.keys.size))[chosen] = by_key[1:][numbers]
    tie.beyond[side][chosen] = False
    tie.begun.append(Begun(side, period, keys, gone, by_key[0], bool(len(classes))))


def describe_sales(tie: Tie, by_measure: Mapping[str, Floats]) -> None:
    """Once the tie is complete, since what a table lacks changes its totals, and can leave keys untied."""
    for side, period, keys, gone, left_out, has_rows in tie.begun:
        if not (keys := keys & tie.tied).any():
            continue
        what, sold = _in_words(tie, period), tie.sold[side][keys].sum()
        rest = f" {amount(left_out)} more were sold under other keys." if left_out else ""
        tie.notes.append(f"{what} counts the {amount(sold)} sold {_days(gone)}.{rest}")
        ours, theirs = (tie.totals(one, by_measure)[keys].sum() for one in (side, 1 - side))
        if max(ours, theirs) > FAR_APART * min(ours, theirs) > 0 or (theirs > 0 and not has_rows):
            tie.warn(
                "totals_apart",
                f"{what} has {amount(ours)} with the sales so far, where {tie.pairing.tables[1 - side]} has "
                f"{amount(theirs)}. Check that the actuals have the same unit and scope, and that the forecast is for "
                "the whole period.",
            )


def _in_words(tie: Tie, period: Period) -> str:
    return f"In {' = '.join(tie.pairing.tables)}, {tie.pairing.grain} {period.key}"


def _obstacle(tie: Tie, side: int, sold: Sold, gone: Span, classes: Ints, factor: Factor | None) -> str | None:
    coverage, days = tie.pairing.coverages[side], Period("", *gone)
    fiscal = tie.pairing.divisions[0].fiscal
    goes_by_name = not coverage.is_dated or (not fiscal and any(one.fiscal for one in tie.pairing.coverages))
    if goes_by_name or (fiscal and gone[0] < fiscal.span[0]):
        return "its first day is not known. Give a calendar under `lookups` with `key: date`"
    if sold.span is None or reaches_out(days, sold.span):
        known = f"run from {iso(sold.span[0])} to {iso(sold.span[1])}" if sold.span else "name no earlier day"
        return f"it needs the actuals {_days(gone)}, and as of the snapshot they {known}"
    if lacking := [key for key in tie.pairing.labels if key not in sold.keys.columns]:
        return f"the actuals have no column `{lacking[0]}`"
    if factor is None:
        return "its tables are in another measure than the actuals"
    if factor.measure(ACTUALS) not in sold.totals:
        return f"the actuals have no column `{factor.columns[0]}`, and no lookup gives it to them"
    if (sold.first[classes] < gone[0]).any() or (sold.last[classes] > gone[1]).any():
        return f"the actuals' periods do not add up to the days {_days(gone)}"
    if coverage.dates and coverage.dates[0] <= gone[1]:
        return f"{coverage.table} begins in the middle of a day"
    return None


def _respelt(key: str, column: Coded, tie: Tie) -> Coded:
    """The actuals' labels as the tie spells them. A label that misses by a little would count as no sales."""
    ours = tie.keys.columns[key].labels
    if (positions(column.labels, ours) >= 0).all():
        return column
    theirs, known = column.labels.to_pylist(), set(ours.to_pylist())
    unsold = sorted(known.difference(theirs))
    alike = {matched(label): label for label in unsold}
    respelt = [label if label in known else alike.get(matched(label), label) for label in theirs]
    similar = {loosely(label): label for label in set(unsold).difference(respelt)}
    close = (label for label in respelt if label not in known and loosely(label) in similar)
    if misses := [f"{shown(label)} and {shown(similar[loosely(label)])}" for label in close]:
        raise Refused(
            f"The actuals and {' and '.join(tie.pairing.tables)} have labels in `{key}` that are nearly the same: "
            f"{listed(misses, 3)}. `to_date` would miss those sales. Spell them alike."
        )
    return column.relabelled(pa.array(respelt, pa.string()))


def _days(span: Span) -> str:
    return f"from {iso(span[0])} to {iso(span[1])}" if span[0] < span[1] else f"on {iso(span[0])}"


def advice_on_begun_periods(plan: Plan) -> str | None:
    """Advise a planner whose periods are untied for their horizons, unless the plan counts the sales so far already."""
    if plan.is_to_date:
        return None
    return "One that has begun can be tied with `to_date: true` under `actuals`."
