"""Reads the plan's actuals into classes, through the same door as a forecast."""

import datetime as dt
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.actuals.periods import SoldPeriods, labels_by_file
from reconciliation.data.coverage import Coverage
from reconciliation.data.inputs import Inputs, Workspace
from reconciliation.data.intake import Delivery, take_in
from reconciliation.data.laying_out import widest_layout, with_class_columns, with_measures
from reconciliation.data.layout import Layout
from reconciliation.data.lookups.dated import Listings, read_catalog_history
from reconciliation.data.lookups.joins import only_wanted, possible_factor_joins
from reconciliation.data.lookups.reading import read_lookups
from reconciliation.data.lookups.versions import lookup_versions
from reconciliation.data.measures import Factor
from reconciliation.data.rows import Unweighted
from reconciliation.data.successors import read_successors
from reconciliation.data.survey import GathererKind, Questions, Survey
from reconciliation.errors import Refused
from reconciliation.plan import GRAINS, Plan
from reconciliation.remarks import Remark, Remarks, ReviewWarning
from reconciliation.sources.parts import PinnedTable
from reconciliation.storage.cache import Cache
from reconciliation.storage.documents import digest
from reconciliation.version import __version__


class Review(NamedTuple):
    """Checks for the actuals beyond those that every input gets, and what the survey must gather for them."""

    gatherers: Sequence[GathererKind] = ()
    checks: Sequence[Callable[[Plan, Survey, Coverage], Iterable[Remark]]] = ()
    period_checks: Sequence[Callable[[Plan, Coverage], Iterable[Remark]]] = ()  # these see all days, and no extract


@dataclass(frozen=True)
class Request:
    """What is wanted of the actuals. Their classes always keep the periods apart."""

    columns: Collection[str]  # in which every label counts, if the actuals have them or can look them up
    labels: Mapping[str, list[str]] = field(default_factory=dict)  # by further column, the only labels that count
    factors: Sequence[Factor] = ()  # they get those whose columns they have or can look up
    snapshots: Mapping[dt.date, Listings] = field(default_factory=dict)  # whose catalogs count beside today's
    review: Review = field(default_factory=Review)


class ActualsReader:
    """Reads the actuals, or extracts of them, as a request asks."""

    def __init__(self, plan: Plan, inputs: Inputs, request: Request, cache: Cache, workspace: Workspace) -> None:
        assert plan.actuals is not None and inputs.actuals is not None
        self.actuals, self._lookup_tables, self.cache = inputs.actuals, inputs.lookups, cache
        self._plan, self._file, self._time = plan, plan.actuals, plan.time.for_file(plan.actuals)
        self._workspace, self._review = replace(workspace, class_cache=None), request.review
        self._all_periods: Coverage | None = None
        self.successors = read_successors(plan, inputs.successors)

        layout = widest_layout(self.actuals, self._file, plan, inputs.lookups)
        self.factors = [Factor(), *(factor for factor in request.factors if self._can_have(layout, factor))]
        layout = with_measures(layout, self.factors, self._file, plan, inputs.lookups)
        wanted = {*request.columns, *request.labels}
        self.layout = with_class_columns(replace(layout, joins=only_wanted(layout.joins, wanted)), wanted)
        named = set(request.labels).intersection(self.layout.class_columns).difference(request.columns)
        named_labels = {key: self.successors.with_old_labels(key, request.labels[key]) for key in sorted(named)}
        self.layout = replace(self.layout, named_labels=named_labels)

        lookups = read_lookups(plan, [self.layout], inputs.lookups, workspace.workers)
        joins = self.layout.joins.catalogs
        history = read_catalog_history(plan, lookups.catalogs, joins, request.snapshots, cache, workspace)
        self.lookups = self.successors.in_lookups(plan, replace(lookups, catalogs=history.merged))
        self.catalogs = replace(history, merged=self.lookups.catalogs)

    def _can_have(self, layout: Layout, factor: Factor) -> bool:
        lacking = (column for column in factor.columns if column not in layout.names)
        return all(
            possible_factor_joins(layout, column, self._file, self._plan, self._lookup_tables) for column in lacking
        )

    def identity(self) -> str:
        """Digest all that decides how a file is read."""
        settings = [section.model_dump(mode="json") for section in (self._file, self._plan.time, *self._plan.lookups)]
        reviewed = len(self._review.checks), self._plan.validation.accept
        versions = lookup_versions(self._lookup_tables, self.lookups.catalogs, self.lookups.calendars, self.cache)
        return digest([__version__, settings, repr(self.layout), versions, reviewed])

    def coverage(self, classes: Keys) -> Coverage:
        return Coverage(self.layout, classes, self._time, self.lookups.calendars)

    def periods(self, last_known_day: int) -> SoldPeriods:
        """Read the time columns alone. All periods together also settle how any extract's dates are read."""
        columns = [key for key in self.layout.dimensions if key in GRAINS]
        if not columns:
            raise Refused("The actuals need a time column. Name theirs under `time`, or with `rename`.")
        by_file = labels_by_file(self.actuals, columns, self.cache, self._workspace.workers)
        if not any(periods.size for periods in by_file):
            raise Refused(f"The actuals have no rows left after {self.actuals.filter.in_words()}.")
        numbers, keys = Keys.joined(by_file).distinct()
        self._all_periods = self.coverage(keys)
        first, last = self._all_periods.days()
        if not last.all():
            raise Refused("The actuals need periods that name days. Date them, or give a calendar under `lookups`.")
        self._settle_day_first(keys, first)
        is_known = last <= last_known_day
        span = self.coverage(keys.take(np.flatnonzero(is_known))).span() if is_known.any() else None
        ends = np.cumsum([periods.size for periods in by_file])
        return SoldPeriods(keys, first, last, is_known, span, np.split(numbers, ends[:-1]), self._time.closed_days)

    def _settle_day_first(self, keys: Keys, days: Ints) -> None:
        """An extract with 03/04 and 04/04 alone could be read either way."""
        if self._time.day_first is not None:
            return
        for day_first in (True, False):
            time = self._time.model_copy(update={"day_first": day_first})
            with suppress(Refused):
                if np.array_equal(Coverage(self.layout, keys, time, self.lookups.calendars).days()[0], days):
                    self._time = time
                    return

    def survey(self, extract: PinnedTable) -> tuple[Survey, list[ReviewWarning]]:
        """Check some or all of the actuals as a forecast is checked, and sum them by class."""

        def coverage_of(classes: Keys) -> Coverage:
            return self._all_periods or self.coverage(classes)

        delivery = Delivery(extract, self._file, self.layout, coverage_of, is_complete=False)
        questions = Questions(Unweighted(), self._review.gatherers)
        [intake] = take_in(self._plan, [delivery], self.lookups, self._lookup_tables, questions, self._workspace)
        remarks = Remarks()
        remarks.add(intake.remarks)
        remarks.refuse_if_any()
        assert intake.survey is not None
        for period_check in self._review.period_checks:
            remarks.add(period_check(self._plan, coverage_of(intake.survey.keys)))
        for check in self._review.checks:
            remarks.add(check(self._plan, intake.survey, self.coverage(intake.survey.keys)))
        remarks.refuse_if_any()
        return intake.survey, remarks.warnings
