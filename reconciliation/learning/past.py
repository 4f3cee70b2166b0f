"""Past snapshots beside the actuals that are known today."""

import datetime as dt
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xxhash

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.compute.workers import Workers
from reconciliation.data.actuals.demand import Demand, Totals
from reconciliation.data.actuals.labels import refuse_misspelt
from reconciliation.data.measures import tables_like_actuals, why_unlike_actuals
from reconciliation.errors import Refused
from reconciliation.learning.absent_series import MOST_MISMATCH, MatchedRows, mismatches, series_with_actuals
from reconciliation.learning.errors import Errors
from reconciliation.learning.loading import PastSnapshot
from reconciliation.learning.outline import Outline
from reconciliation.learning.quantiles import Outcomes
from reconciliation.learning.sampling import SampledRows, Sampling
from reconciliation.learning.snapshots import sampled_share, shares_of
from reconciliation.learning.tied_classes import tables_with_several_series
from reconciliation.model.prepared import Prepared
from reconciliation.plan.quantities import tables_of_actuals
from reconciliation.text import listed

_MOST_SHARED_KEYS = 0.05  # of the rows; with more, a column that the actuals lack is a dimension


@dataclass(frozen=True, eq=False)
class ScoredSnapshot:
    """The classes of a past snapshot whose periods have ended since, and what they sold."""

    snapshot: PastSnapshot
    classes: Ints
    actual: Floats

    @property
    def outline(self) -> Outline:
        return self.snapshot.classes.outline


def _count_classes(snapshots: Sequence[ScoredSnapshot]) -> int:
    return sum(len(scored.classes) for scored in snapshots)


class History:
    """Scores past snapshots. On the way it notes which tables cannot be scored, and how well the rows match."""

    def __init__(
        self,
        today: Prepared,
        snapshots: Sequence[PastSnapshot],
        demand: Demand | None,
        sampling: Sampling,
        workers: Workers,
    ) -> None:
        self._today, self._sampling, self._workers = today, sampling, workers
        self._checked: set[tuple[str, ...]] = set()  # tables with the labels whose spelling is checked
        self._matches: dict[str, Floats] = {}  # by table: the sums that `matched_shares` divides
        self._sampled_shares = dict.fromkeys(today.model.tables, 0.0)
        self.demand, self.tables = demand, list(today.model.tables)
        self.tables_of_actuals = tables_of_actuals(today.model.plan)
        self.merged = [
            [self.tables.index(name) for name in layout.merged or [layout.table]] for layout in today.model.layouts
        ]
        self.unscored: dict[str, str] = {}  # by table, the reason
        self.mismatched: dict[str, int] = {}  # by the table that has absent series, the classes that are left out
        self.scored: list[ScoredSnapshot] = []
        if demand is None:
            return
        plan, like_actuals = today.model.plan, tables_like_actuals(today.model.plan)
        self.unscored = {table: why_unlike_actuals(plan, table) for table in self.tables if table not in like_actuals}
        for snapshot in snapshots:
            for table, shape in snapshot.classes.shapes.items():
                rounded_up = 2.0 ** math.ceil(math.log2(shape.sampled_share))  # so that last week's sums still serve
                self._sampled_shares[table] = max(self._sampled_shares[table], rounded_up)
        scored = [self._score(snapshot, demand) for snapshot in snapshots]
        self.scored = [snapshot for snapshot in scored if len(snapshot.classes)]
        for table in tables_with_several_series(today):
            if today.model.tables[table].layout.merged:
                self.scored = [self._with_own_actuals(table, scored) for scored in self.scored]
            elif self._sampled_shares[table] == 1 and sampled_share(today.model.tables[table], workers.limits) == 1:
                before, self.scored = _count_classes(self.scored), self._without_mismatches(table)
                self.mismatched[table] = before - _count_classes(self.scored)

    @cached_property
    def errors(self) -> Errors:
        return Errors.of([(scored.outline, scored.classes, scored.actual) for scored in self.scored])

    def usual_by_snapshot(self) -> list[Flags]:
        """Flag each snapshot's scored classes whose errors are not wild."""
        is_usual = np.empty(len(self.errors.place), bool)
        is_usual[self.errors.place] = ~self.errors.is_wild
        return np.split(is_usual, np.cumsum([len(scored.classes) for scored in self.scored[:-1]]).astype(int))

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
        found = self._matched_rows(table, scored, rows)
        if found is None:
            return None
        (chosen, matched), outline = found, scored.outline
        is_of_table = outline.table[scored.classes] == self.tables.index(table)
        of_rows = matched.sold.sum(), abs(matched.base).sum()
        of_classes = scored.actual[is_of_table].sum(), abs(outline.base[scored.classes[is_of_table]]).sum()
        self._matches[table] = self._matches.get(table, 0) + np.array([*of_rows, *of_classes])
        made_on, ends_on = np.full(len(chosen), scored.snapshot.date.toordinal()), outline.last[matched.owner]
        base, unit, band = rows.base[chosen], rows.unit[chosen], rows.band[chosen]
        return Outcomes(made_on, ends_on, matched.series, base, values[chosen], matched.sold / unit, unit, band)

    def _matched_rows(self, table: str, scored: ScoredSnapshot, rows: SampledRows) -> tuple[Ints, MatchedRows] | None:
        """Find a table's rows whose demand is known, and their places among the sampled ones."""
        shape = scored.snapshot.classes.shapes.get(table)
        columns = self._today.model.tables[table].layout.series_columns
        if shape is None or shape.series_columns != columns:
            return None
        is_of_table = (shape.start <= scored.classes) & (scored.classes < shape.stop)
        if not is_of_table.any():
            return None
        compared = self._sampling.compared_columns(columns, shape.sampled_share)
        totals = self._totals(table, compared, scored.snapshot.date, self._sampled_shares[table])
        is_scored = np.zeros(len(scored.outline.base), bool)
        is_scored[scored.classes[is_of_table]] = True
        chosen = np.flatnonzero(is_scored[rows.owner])
        if totals is None or not len(chosen):
            return None
        base, keys = rows.base[chosen] * rows.unit[chosen], rows.keys[chosen]
        shares = shares_of(base, keys)
        if compared != columns and np.mean(shares < 1) > _MOST_SHARED_KEYS:
            self.unscored[table] = f"the actuals have no column {listed(key for key in columns if key not in compared)}"
            return None
        sold = totals.of(keys) * shares
        has_actual = sold != 0
        has_actual[~has_actual] = totals.has(keys[~has_actual])
        known = ~np.isnan(sold)
        if not known.any():
            return None
        chosen = chosen[known]
        return chosen, MatchedRows(rows.owner[chosen], rows.series[chosen], base[known], sold[known], has_actual[known])

    def _with_own_actuals(self, table: str, scored: ScoredSnapshot) -> ScoredSnapshot:
        """A merged table answers only for the rows that it has. Scale its classes' actuals to what those have sold."""
        found = self._matched_rows(table, scored, scored.snapshot.rows())
        is_of_table = scored.outline.table[scored.classes] == self.tables.index(table)
        actual, base = scored.actual[is_of_table].sum(), abs(scored.outline.base[scored.classes[is_of_table]]).sum()
        if found is None or actual <= 0 or not found[1].base.any():
            return scored
        scale = found[1].sold.sum() / abs(found[1].base).sum() * base / actual
        return ScoredSnapshot(scored.snapshot, scored.classes, scored.actual * np.where(is_of_table, scale, 1))

    def _without_mismatches(self, table: str) -> list[ScoredSnapshot]:
        """Leave out the classes, of any table, whose actuals lack some of this table's series or have others'."""
        found = [self._matched_rows(table, scored, scored.snapshot.rows()) for scored in self.scored]
        by_snapshot = {number: rows[1] for number, rows in enumerate(found) if rows}
        if not by_snapshot:
            return self.scored
        known_series, kept = series_with_actuals(list(by_snapshot.values())), list(self.scored)
        for number, rows in by_snapshot.items():
            scored = self.scored[number]
            actual = sums(scored.classes, scored.actual, len(scored.outline.base))
            is_kept = abs(mismatches(scored.outline, rows, known_series, actual)[scored.classes]) <= MOST_MISMATCH
            kept[number] = ScoredSnapshot(scored.snapshot, scored.classes[is_kept], scored.actual[is_kept])
        return [scored for scored in kept if len(scored.classes)]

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

    def _score(self, snapshot: PastSnapshot, demand: Demand) -> ScoredSnapshot:
        model, outline = self._today.model, snapshot.classes.outline
        assert model.snapshot is not None
        # A team's file can begin with periods that were over, whose figures are no forecasts.
        is_usable = (outline.last >= snapshot.date.toordinal()) & demand.is_complete(outline.first, outline.last)
        sold = np.full(len(outline.base), np.nan)
        for table, shape in snapshot.classes.shapes.items():
            coverage, first, last = (
                model.tables[table].coverage,
                outline.first[shape.classes],
                outline.last[shape.classes],
            )
            totals = self._totals(table, shape.labels, snapshot.date) if shape.grain == coverage.grain else None
            if totals is None:
                continue
            start, end = demand.span(model.snapshot - dt.timedelta(1), coverage.division()) or (1, 0)
            classes = shape.start + np.flatnonzero(is_usable[shape.classes] & (first >= start) & (last <= end))
            sold[classes] = totals.of(snapshot.classes.keys[classes]) * outline.share[classes]
            if coverage.fiscal and first.min() < coverage.fiscal.span[0]:
                self.unscored[table] = f"no calendar under `lookups` gives the days of its past {shape.grain}s"
        classes = np.flatnonzero(~np.isnan(sold))
        return ScoredSnapshot(snapshot, classes, sold[classes])

    def _totals(self, table: str, labels: list[str], snapshot: dt.date, share: float = 1.0) -> Totals | None:
        if self.demand is None or table not in tables_like_actuals(self._today.model.plan):
            return None
        coverage = self._today.model.tables[table].coverage
        try:
            totals = self.demand.totals(coverage, labels, snapshot, share)
        except Refused as reason:
            self.unscored[table] = str(reason).partition(". ")[0].rstrip(".")  # any remedy is for ties
            return None
        if (table, *labels) not in self._checked:
            self._checked.add((table, *labels))
            todays_labels = [key for key in labels if key in coverage.layout.labels]
            refuse_misspelt(
                coverage, self._today.inputs.tables[table], todays_labels, self.demand.actuals, self._workers
            )
        return totals
