"""Reads the plan's actuals into classes, through the same door as a forecast."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.actuals.periods import SoldPeriods, periods_by_file
from reconciliation.data.coverage import Coverage
from reconciliation.data.inputs import Workspace
from reconciliation.data.intake import Delivery, take_in
from reconciliation.data.laying_out import widest_layout, with_class_columns, with_measures
from reconciliation.data.layout import Layout
from reconciliation.data.lookups.joins import only_wanted, possible_factor_joins
from reconciliation.data.lookups.reading import read_lookups
from reconciliation.data.lookups.versions import lookup_versions
from reconciliation.data.measures import Factor
from reconciliation.data.rows import Unweighted
from reconciliation.data.survey import Questions, Survey
from reconciliation.errors import Refused
from reconciliation.plan import GRAINS, Plan
from reconciliation.remarks import Remarks
from reconciliation.sources.parts import PinnedTable
from reconciliation.storage.cache import Cache
from reconciliation.storage.documents import digest
from reconciliation.version import __version__


class ActualsReader:
    """Classes the actuals by their periods and the `wanted` columns.

    Of the `factors`, they get those whose columns they have or can look up.
    """

    def __init__(
        self,
        plan: Plan,
        actuals: PinnedTable,
        lookup_tables: Sequence[PinnedTable],
        wanted: Collection[str],
        workspace: Workspace,
        factors: Sequence[Factor] = (),
    ) -> None:
        assert plan.actuals is not None
        self.actuals, self._lookup_tables = actuals, lookup_tables
        self._plan, self._file, self._time = plan, plan.actuals, plan.time.for_file(plan.actuals)
        self._workspace = replace(workspace, class_cache=None)
        layout = widest_layout(actuals, self._file, plan, lookup_tables)
        self.factors = [Factor(), *(factor for factor in factors if self._can_have(layout, factor))]
        layout = with_measures(layout, self.factors, self._file, plan, lookup_tables)
        self.layout = with_class_columns(replace(layout, joins=only_wanted(layout.joins, wanted)), wanted)
        self.lookups = read_lookups(plan, [self.layout], lookup_tables, workspace.workers)
        self._all_periods: Coverage | None = None

    def _can_have(self, layout: Layout, factor: Factor) -> bool:
        lacking = (column for column in factor.columns if column not in layout.names)
        return all(
            possible_factor_joins(layout, column, self._file, self._plan, self._lookup_tables) for column in lacking
        )

    def identity(self, cache: Cache) -> str:
        """Digest all that decides how a file is read."""
        settings = [section.model_dump(mode="json") for section in (self._file, self._plan.time, *self._plan.lookups)]
        versions = lookup_versions(self._lookup_tables, self.lookups.catalogs, self.lookups.calendars, cache)
        return digest([__version__, settings, repr(self.layout), versions])

    def coverage(self, classes: Keys) -> Coverage:
        return Coverage(self.layout, classes, self._time, self.lookups.calendars)

    def periods(self, last_known_day: int, cache: Cache) -> SoldPeriods:
        """Read the time columns alone. All periods together also settle how any extract's dates are read."""
        columns = [key for key in self.layout.dimensions if key in GRAINS]
        if not columns:
            raise Refused("The actuals need a time column. Name theirs under `time`, or with `rename`.")
        by_file = periods_by_file(self.actuals, columns, cache, self._workspace.workers)
        if not any(periods.size for periods in by_file):
            raise Refused("The actuals have no rows left after `exclude`.")
        numbers, keys = Keys.joined(by_file).distinct()
        self._all_periods = self.coverage(keys)
        first, last = self._all_periods.days()
        if not last.all():
            raise Refused("The actuals need periods that name days. Date them, or give a calendar under `lookups`.")
        self._settle_day_first(keys, first)
        is_known = last <= last_known_day
        span = self.coverage(keys.take(np.flatnonzero(is_known))).span() if is_known.any() else None
        ends = np.cumsum([periods.size for periods in by_file])
        return SoldPeriods(keys, first, last, is_known, span, np.split(numbers, ends[:-1]))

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

    def survey(self, extract: PinnedTable) -> Survey:
        """Check some or all of the actuals, and sum them by class. Only a refusal is passed on."""

        def coverage_of(classes: Keys) -> Coverage:
            return self._all_periods or self.coverage(classes)

        delivery = Delivery(extract, self._file, self.layout, coverage_of, is_complete=False)
        questions = Questions(Unweighted())
        [intake] = take_in(self._plan, [delivery], self.lookups, self._lookup_tables, questions, self._workspace)
        remarks = Remarks()
        remarks.add(intake.remarks)
        remarks.refuse_if_any()
        assert intake.survey is not None
        return intake.survey
