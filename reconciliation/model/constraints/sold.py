"""`to_date`: the sales so far, which a constraint on a period that has begun counts as its constant."""

import datetime as dt
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays.keys import Coded, Keys, positions
from reconciliation.data.actuals.filters import check_filters
from reconciliation.data.actuals.gaps import are_sales_rare, days_in_words, missing_by_series
from reconciliation.data.actuals.reading import ActualsReader, Request, Review
from reconciliation.data.coverage import Coverage
from reconciliation.data.distinct import labels_of
from reconciliation.data.inputs import Inputs, Workspace
from reconciliation.data.measures import Factor, tie_factors
from reconciliation.data.periods.spans import Span, closed_weekdays
from reconciliation.data.periods.weeks import weekday
from reconciliation.errors import Refused
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.plan import Plan
from reconciliation.plan.inputs import ACTUALS
from reconciliation.remarks import ReviewWarning
from reconciliation.sources.periods.civil import iso
from reconciliation.storage.cache import Cache
from reconciliation.text import fold, listed, loosely, matched, shown

ADD_MISSING_ROWS = "Deliver those rows, with 0 if nothing was sold, or list closed days under `time: {closed: [...]}`."
SPELL_ALIKE = "If the actuals have those under other labels, spell them alike in both."
MOST_UNSOLD = 0.05  # of a forecast: so much can be for new keys, which have no actuals yet
_NOTICEABLE = 0.01  # of the sales so far


class CannotCount(Exception):
    """The sales of some days cannot be counted. The message is the reason, as the end of a sentence."""


class WantedSales(NamedTuple):
    """The actuals that some constraints may count."""

    days: Span
    columns: Collection[str]  # in which every label counts
    labels: Mapping[str, list[str]] = {}  # by further column, the only labels that count
    factor: Factor = Factor()  # beside those of the ties


@dataclass(frozen=True)
class Sold:
    """The actuals of the days that can matter, in classes by the labels that constraints tell apart."""

    span: Span | None  # the days that the actuals cover, up to the snapshot
    keys: Keys
    first: Ints  # each class's days
    last: Ints
    totals: Mapping[str, Floats]  # by measure, which is named without the actuals' own factor
    missing_days: Ints = field(default_factory=lambda: np.zeros(0, int))  # within the span

    def classes_on(self, days: Sequence[int]) -> Ints:
        """List the classes on some days in order. None may reach beyond them."""
        days_within = np.searchsorted(days, self.last, "right") - np.searchsorted(days, self.first)
        classes = np.flatnonzero(days_within)
        if (days_within[classes] <= (self.last - self.first)[classes]).any():
            raise CannotCount(f"the actuals' periods do not add up to the days {days_in_words(days)}")
        return classes

    def require_span(self, days: Sequence[int]) -> None:
        if self.span is None or days[0] < self.span[0] or days[-1] > self.span[1]:
            known = f"run from {iso(self.span[0])} to {iso(self.span[1])}" if self.span else "name no earlier day"
            is_weekly = len(self.first) > 0 and bool((self.last - self.first == 6).all())
            is_a_day_short = is_weekly and self.span is not None and days[-1] == self.span[1] + 1
            hint = ". If they date each week by its last day, set `week_named_by: last` for them" * is_a_day_short
            raise CannotCount(f"it needs the actuals {from_and_to(days)}, and as of the snapshot they {known}{hint}")

    def require_columns(self, columns: Iterable[str]) -> None:
        for key in columns:
            if key not in self.keys.columns:
                raise CannotCount(f"the actuals have no column `{key}`")

    def times(self, factor: Factor) -> Floats:
        """Give each class's sales in another measure."""
        if factor.measure(ACTUALS) not in self.totals:
            raise CannotCount(f"the actuals have no column `{factor.columns[0]}`, and no lookup gives it to them")
        return factor.applied(ACTUALS, self.totals)

    def missing_among(self, days: Sequence[int], table: Coverage) -> list[int]:
        """List those of some days that have no rows at all, although the table is open on them."""
        closed = closed_weekdays(table.dates, table.time.closed_days) if table.dates else set()
        missing = set(np.intersect1d(days, self.missing_days).tolist()) - table.time.closed_days
        return sorted(day for day in missing if weekday(day) not in closed)

    def series_with_gaps(self, classes: Ints, series: Ints, count: int, is_counted: Flags | None = None) -> Flags:
        """Flag the series that lack rows among these classes, if that is a noticeable part of the sales that count."""
        totals = self.totals[ACTUALS][classes]
        missing = missing_by_series(series, self.first[classes], totals, count)
        return missing > _NOTICEABLE * abs(totals if is_counted is None else totals[is_counted]).sum()

    def labels_as_in(self, tables: Sequence[str], key: str, labels: pa.Array, classes: Ints) -> Coded:
        """Spell the labels of some classes as the tables do."""
        column = self.keys.columns[key].take(classes).compact()
        if (positions(column.labels, labels) >= 0).all():
            return column
        return column.relabelled(_respelt(column.labels.to_pylist(), set(labels.to_pylist()), key, tables))


def from_and_to(days: Sequence[int]) -> str:
    return f"from {iso(days[0])} to {iso(days[-1])}" if len(days) > 1 else f"on {iso(days[0])}"


def _respelt(sold_labels: list[str], table_labels: set[str], key: str, tables: Sequence[str]) -> list[str]:
    """Match labels that differ only in form. Refuse one that misses by a little more: it would count as no sales."""
    unsold = sorted(table_labels.difference(sold_labels))
    by_case = {fold(label): label for label in sorted(table_labels)}
    by_form = {matched(label): label for label in unsold}  # actuals with both `007` and `7` mean two things
    respelt = []
    for label in sold_labels:
        is_known = label in table_labels
        respelt.append(label if is_known else by_form.get(matched(label)) or by_case.get(fold(label), label))
    _refuse_near_misses(set(respelt) - table_labels, set(unsold).difference(respelt), key, tables)
    return respelt


def _refuse_near_misses(only_sold: set[str], only_forecast: set[str], key: str, tables: Sequence[str]) -> None:
    similar = {loosely(label): label for label in only_forecast}
    near_misses = []
    for label in sorted(only_sold):
        if loosely(label) in similar:
            near_misses.append(f"{shown(label)} and {shown(similar[loosely(label)])}")
    if near_misses:
        raise Refused(
            f"The actuals and {' and '.join(tables)} have labels in `{key}` that are nearly the same: "
            f"{listed(near_misses, 3)}. `to_date` would miss those sales. Spell them alike."
        )


def read_sales(
    plan: Plan,
    snapshot: dt.date | None,
    inputs: Inputs,
    coverages: Collection[Coverage],
    wanted: Sequence[WantedSales],
    review: Review,
    workspace: Workspace,
) -> tuple[Sold, list[ReviewWarning]]:
    """Sum the actuals that are wanted, and give the warnings that they draw."""
    assert inputs.actuals is not None
    request = _request(plan, wanted, review)
    reader = ActualsReader(plan, inputs, request, Cache(), workspace)
    periods = reader.periods((snapshot or dt.date.max).toordinal())
    is_wanted = np.zeros(len(periods.first), bool)
    for (first_day, last_day), *_ in wanted:
        is_wanted |= periods.is_known & (periods.last >= first_day) & (periods.first <= last_day)
    own_factor = reader.layout.measures.own_factor
    measures = {factor.measure(ACTUALS): own_factor.times(Factor(1.0, factor.columns)) for factor in reader.factors}
    columns = sorted({*request.columns, *request.labels}.intersection(reader.layout.labels))
    if not is_wanted.any():
        # The columns are kept, since "nothing was sold" must be told from "the actuals lack this column".
        keys = Keys(dict.fromkeys(columns, Coded(np.zeros(0, np.int32), pa.array([], pa.string()))), 0)
        no_days, no_totals = periods.first[:0], dict.fromkeys(measures, np.zeros(0))
        return Sold(periods.span, keys, no_days, no_days, no_totals, periods.missing_days()), []

    extract = periods.extract(inputs.actuals, is_wanted)
    survey, warnings = reader.survey(extract)
    coverage = reader.successors.apart_from(coverages).in_coverage(reader.coverage(survey.keys))
    for key, labels in reader.layout.named_labels.items():
        unsold = set(labels).difference(coverage.labels[key].used_labels().to_pylist())
        if unsold and key in reader.layout.dimensions:
            others = set(labels_of(extract, key, workspace.workers).to_pylist()).difference(labels)
            _refuse_near_misses(others, unsold, key, ["the plan"])
    warnings = [*warnings, *check_filters(plan, inputs, extract, request.columns, workspace)]
    keys = Keys({key: coverage.labels[key] for key in columns}, coverage.size)
    first, last = coverage.days()
    totals = {measure: factor.applied(ACTUALS, survey.totals_by_measure) for measure, factor in measures.items()}
    missing = periods.missing_days()
    if are_sales_rare(first, last, totals[ACTUALS], missing):
        missing = missing[:0]
    return Sold(periods.span, keys, first, last, totals, missing), warnings


def _request(plan: Plan, wanted: Sequence[WantedSales], review: Review) -> Request:
    columns = {key for sales in wanted for key in sales.columns}
    labels: dict[str, list[str]] = {}
    for sales in wanted:
        for key, named in sales.labels.items():
            labels[key] = sorted({*labels.get(key, ()), *named})
    factors = [factor for table in plan.tables for factor in tie_factors(plan, table)]
    factors += [sales.factor for sales in wanted if sales.factor.columns]
    return Request(columns, labels, factors, review=review)


def store_sales(sold: Sold | None) -> Stored:
    if sold is None:
        return Stored()
    arrays = {
        "span": np.array(sold.span or (), int),
        "first": sold.first,
        "last": sold.last,
        "measures": np.array(list(sold.totals), str),
        "totals": np.array(list(sold.totals.values())),
        "missing": sold.missing_days,
    }
    return Stored(arrays={"sold": arrays}, keys={"sold": sold.keys})


def load_sales(plan: Plan, files: StoredFiles) -> Sold | None:
    if not plan.is_to_date:
        return None
    arrays = files.arrays("sold")
    span = tuple(arrays["span"].tolist()) or None
    totals = dict(zip(arrays["measures"].tolist(), arrays["totals"]))
    missing = arrays.get("missing", np.zeros(0, int))  # up to version 1.7.0, no day counted as missing
    return Sold(span, files.keys("sold"), arrays["first"], arrays["last"], totals, missing)
