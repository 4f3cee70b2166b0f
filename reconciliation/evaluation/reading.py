"""The plan's actuals, checked like a table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reconciliation.arrays import Flags, Ints
from reconciliation.arrays.keys import Keys
from reconciliation.compute.workers import Workers
from reconciliation.constraints.coverage import Coverage
from reconciliation.constraints.joins import factor_joins, keep_joins, plain_layout, set_measures
from reconciliation.constraints.laying_out import set_class_columns
from reconciliation.constraints.measures import Factor
from reconciliation.constraints.model import calendars_of
from reconciliation.errors import Refusals, Refused
from reconciliation.passes.distinct import distinct_rows
from reconciliation.passes.lookups import read_lookups
from reconciliation.passes.scanner import Scanner
from reconciliation.passes.survey import Survey, survey
from reconciliation.periods.spans import Span
from reconciliation.plan import GRAINS, Plan
from reconciliation.review.counted_once import check_counted_once
from reconciliation.review.faults import report_faults
from reconciliation.storage import Location
from reconciliation.tables.source import Part, Source, length


@dataclass(frozen=True)
class Periods:
    """Those that the actuals have."""

    keys: Keys
    first: Ints
    last: Ints
    is_known: Flags
    span: Span | None  # of the known ones

    def only(self, source: Source, wanted: Flags) -> Source:
        """Rows of other days are not even checked: a fault in them is none of this run's."""
        exclude = dict(source.exclude)
        for key, column in self.keys.columns.items():
            kept = column.take(np.flatnonzero(wanted)).used_labels().to_pylist()
            if other := set(column.labels.to_pylist()).difference(kept):
                exclude[key] = sorted(other.union(exclude.get(key, ())))
        return source.model_copy(update={"exclude": exclude})


class ActualsReader:
    """In classes by their periods and the `wanted` columns."""

    def __init__(
        self,
        plan: Plan,
        source: Source,
        wanted: set[str],
        in_ties: Sequence[Factor],
        lookups: Sequence[Source],
        workers: Workers,
    ) -> None:
        """Of the factors `in_ties`, they get those whose columns they have or can look up."""
        assert plan.actuals is not None
        self._plan, self._file, self._lookups, self._workers = plan, plan.actuals, lookups, workers
        self.layout = layout = plain_layout(source, self._file, plan, lookups)
        self.factors = [Factor()] + [
            factor
            for factor in in_ties
            if all(
                key in layout.names or factor_joins(layout, key, self._file, plan, lookups) for key in factor.columns
            )
        ]
        set_measures(layout, self.factors, self._file, plan, lookups)
        keep_joins(layout, wanted)
        set_class_columns(layout, wanted)
        self.catalogs, calendar_rows = read_lookups(plan, [layout], lookups, workers)
        self._calendars = calendars_of(plan, calendar_rows)

    def coverage(self, classes: Keys) -> Coverage:
        return Coverage(self.layout, classes, self._plan.time.for_file(self._file), self._calendars)

    def periods(self, source: Source, last_known_day: int) -> Periods:
        if not (columns := [key for key in self.layout.dimensions if key in GRAINS]):
            raise Refused("The actuals need a time column. Name theirs under `time`, or with `rename`.")
        parts = self._workers.map("Dating the actuals", _part_periods, columns, source.parts())
        if not (found := [keys for part in parts for keys in part]):
            raise Refused("The actuals have no rows left after `exclude`.")
        first, last = self.coverage(keys := Keys.joined(found).distinct()[1]).days()
        if not last.all():
            raise Refused("The actuals need periods that name days. Date them, or give a calendar under `lookups`.")
        known = np.flatnonzero(last <= last_known_day)
        span = self.coverage(keys.take(known)).span() if len(known) else None
        return Periods(keys, first, last, last <= last_known_day, span)

    def survey(self, source: Source, scratch: Location) -> tuple[Survey, Coverage]:
        [(found, faults)], refusals = (
            survey([(source, Scanner(self.layout, self.catalogs))], scratch, self._workers),
            Refusals(),
        )
        report_faults(faults, self.layout, self._lookups, refusals)
        refusals.refuse_if_any()
        if found is None:
            raise Refused("The actuals have no rows left after `exclude`.")
        coverage = self.coverage(found.keys)
        check_counted_once(self._file, source, self.layout, found, coverage, self._workers)
        return found, coverage


def _part_periods(columns: list[str], part: Part) -> list[Keys]:
    return [distinct_rows({key: batch[key] for key in columns}, length(batch))[1] for batch in part.batches(columns)]
