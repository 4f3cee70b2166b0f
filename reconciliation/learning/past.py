"""Past snapshots beside the actuals that are known today."""

import datetime as dt
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xxhash

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.compute.workers import Workers
from reconciliation.data.actuals.labels import refuse_misspelt
from reconciliation.data.actuals.sales import Actuals
from reconciliation.data.measures import tables_like_actuals
from reconciliation.errors import Refused
from reconciliation.learning.errors import Errors
from reconciliation.learning.loading import PastSnapshot
from reconciliation.learning.outline import Outline
from reconciliation.learning.quantiles import Outcomes
from reconciliation.learning.sampling import SampledRows
from reconciliation.model.prepared import Prepared


@dataclass(frozen=True, eq=False)
class ScoredSnapshot:
    """The classes of a past snapshot whose periods have ended since, and what they sold."""

    snapshot: PastSnapshot
    classes: Ints
    actual: Floats

    @property
    def outline(self) -> Outline:
        return self.snapshot.classes.outline


class History:
    """Scores past snapshots. On the way it notes which tables cannot be scored, and how well the rows match."""

    def __init__(
        self, today: Prepared, snapshots: Sequence[PastSnapshot], actuals: Actuals | None, workers: Workers
    ) -> None:
        self._today, self._actuals, self._workers = today, actuals, workers
        self._sales: dict[tuple[str, ...], ByHash | None] = {}
        self._matches: dict[str, Floats] = {}  # by table: the sums that `matched_shares` divides
        self._sampled_shares = dict.fromkeys(today.model.tables, 0.0)
        self.unscored: dict[str, str] = {}  # by table, the reason
        self.scored: list[ScoredSnapshot] = []
        if actuals is None:
            return
        in_other_measures = set(today.model.tables) - set(tables_like_actuals(today.model.plan))
        self.unscored = dict.fromkeys(in_other_measures, "it is in another measure")
        for snapshot in snapshots:
            for table, shape in snapshot.classes.shapes.items():
                rounded_up = 2.0 ** math.ceil(math.log2(shape.sampled_share))  # so that last week's sums still serve
                self._sampled_shares[table] = max(self._sampled_shares[table], rounded_up)
        days_with_sales = np.sort([period.days[-1] for period in actuals.coverage.own_periods() if period.days])
        scored = [self._score(snapshot, actuals, days_with_sales) for snapshot in snapshots]
        self.scored = [snapshot for snapshot in scored if len(snapshot.classes)]

    @cached_property
    def errors(self) -> Errors:
        return Errors.of([(scored.outline, scored.classes, scored.actual) for scored in self.scored])

    def as_known_then(self) -> Iterator[tuple[ScoredSnapshot, Errors, str]]:
        """Give each snapshot with the errors that were known on its day, and a digest of those."""
        state, digested = xxhash.xxh3_128(), 0
        for scored in self.scored:
            errors = self.errors.before(scored.snapshot.date.toordinal())
            new = slice(digested, None)
            for column in (errors.last[new], errors.hashes[errors.series[new]], errors.base[new], errors.actual[new]):
                state.update(column.data)
            digested = len(errors.last)
            yield scored, errors, state.hexdigest()

    def outcomes(self, table: str, scored: ScoredSnapshot, rows: SampledRows, values: Floats) -> Outcomes | None:
        """Put a table's sampled rows, at these values, beside their actuals. Give None if none of them has one."""
        outline, shape = scored.outline, scored.snapshot.classes.shapes.get(table)
        columns = self._today.model.tables[table].layout.series_columns
        if shape is None or shape.series_columns != columns:
            return None
        sales = self._sales_of(table, columns, self._sampled_shares[table])
        if sales is None:
            return None
        is_of_table = (shape.start <= scored.classes) & (scored.classes < shape.stop)
        is_scored = np.zeros(len(outline.base), bool)
        is_scored[scored.classes[is_of_table]] = True
        chosen = np.flatnonzero(is_scored[rows.owner])
        if not len(chosen):
            return None
        sold = sales.of(rows.keys[chosen], absent=0)
        of_rows = sold.sum(), abs(rows.base[chosen] * rows.unit[chosen]).sum()
        of_classes = scored.actual[is_of_table].sum(), abs(outline.base[is_scored]).sum()
        self._matches[table] = self._matches.get(table, 0) + np.array([*of_rows, *of_classes])
        made_on, ends_on = np.full(len(chosen), scored.snapshot.date.toordinal()), outline.last[rows.owner[chosen]]
        actual = sold / rows.unit[chosen]
        return Outcomes(made_on, ends_on, rows.series[chosen], rows.base[chosen], values[chosen], actual)

    def match_newest(self, tables: list[str]) -> None:
        """Match rows for `matched_shares` alone. For that, one snapshot of each table is enough."""
        for scored in reversed(self.scored):
            unmatched = [table for table in tables if table not in self._matches and table not in self.unscored]
            if unmatched:
                rows = scored.snapshot.rows()
                for table in unmatched:
                    self.outcomes(table, scored, rows, rows.value)

    def matched_shares(self) -> dict[str, float]:
        """Say how much of the classes' actuals met a row in `outcomes`. A sample counts by its share of the volume."""
        shares = {}
        for table, (rows_sold, rows_forecast, classes_sold, classes_forecast) in self._matches.items():
            if rows_forecast > 0 and classes_sold > 0:
                shares[table] = min(rows_sold / rows_forecast * classes_forecast / classes_sold, 1)
        return shares

    def _score(self, snapshot: PastSnapshot, actuals: Actuals, days_with_sales: Ints) -> ScoredSnapshot:
        model, first, last = self._today.model, snapshot.classes.outline.first, snapshot.classes.outline.last
        assert model.snapshot is not None
        # A team's file can begin with periods that were over, whose figures are no forecasts.
        is_usable = last >= snapshot.date.toordinal()
        # A period in which nothing at all was sold is more likely missing from the actuals.
        is_usable &= np.searchsorted(days_with_sales, first) < np.searchsorted(days_with_sales, last, "right")
        classes, sold = [np.zeros(0, int)], [np.zeros(0)]
        for table, shape in snapshot.classes.shapes.items():
            coverage, of_table = model.tables[table].coverage, shape.classes
            sales = self._sales_of(table, shape.labels) if shape.grain == coverage.grain else None
            if sales is None:
                continue
            start, end = actuals.span(model.snapshot - dt.timedelta(1), coverage.division()) or (1, 0)
            is_known = is_usable[of_table] & (first[of_table] >= start) & (last[of_table] <= end)
            classes.append(shape.start + np.flatnonzero(is_known))
            sold.append(sales.of(snapshot.classes.keys[classes[-1]], absent=0))
            if coverage.fiscal and first[of_table].min() < coverage.fiscal.span[0]:
                self.unscored[table] = f"no calendar under `lookups` gives the days of its past {shape.grain}s"
        return ScoredSnapshot(snapshot, np.concatenate(classes), np.concatenate(sold))

    def _sales_of(self, table: str, labels: list[str], share: float = 1.0) -> ByHash | None:
        key = (table, str(share), *labels)
        if key not in self._sales:
            self._sales[key] = self._summed_sales(table, labels, share)
        return self._sales[key]

    def _summed_sales(self, table: str, labels: list[str], share: float) -> ByHash | None:
        if self._actuals is None or table not in tables_like_actuals(self._today.model.plan):
            return None
        coverage = self._today.model.tables[table].coverage
        try:
            sales = self._actuals.sales(coverage, self._workers, labels, share)
        except Refused as reason:
            self.unscored[table] = str(reason)
            return None
        todays_labels = [key for key in labels if key in coverage.layout.labels]
        refuse_misspelt(coverage, self._today.inputs.tables[table], todays_labels, self._actuals, self._workers)
        return sales
