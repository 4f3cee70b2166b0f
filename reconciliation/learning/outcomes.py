"""What past rows would have been reconciled to, and what they sold. Quantiles and series' weights come from that."""

from collections.abc import Mapping

import numpy as np

from reconciliation.compute.arrays import Floats, Hashes
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.compute.arrays.hashing import hash_rows
from reconciliation.learning.past import History, ScoredSnapshot
from reconciliation.learning.quantiles import LEAST_PERIODS, Outcomes, calibrated, guessed, series_scales
from reconciliation.learning.sampling import SampledRows
from reconciliation.learning.trying import try_out
from reconciliation.model.model import Model
from reconciliation.output.quantiles import Quantiles, Widths

_MOST_OUTCOMES = 1_000_000  # of a table; the newest count


def past_outcomes(model: Model, history: History, tables: list[str], replayed: list[Floats]) -> dict[str, Outcomes]:
    """Collect the outcomes of those tables that have enough. Without `replayed` totals, the snapshots were solved."""
    if not tables:
        return {}
    pieces: dict[str, list[Outcomes]] = {table: [] for table in tables}
    for number, scored in reversed(list(enumerate(history.scored))):
        rows = scored.snapshot.rows()
        values = _shared_out(scored, rows, replayed[number]) if replayed else rows.value
        for table in tables:
            is_full = sum(len(piece.last) for piece in pieces[table]) >= _MOST_OUTCOMES
            piece = None if is_full else history.outcomes(table, scored, rows, values)
            if piece:
                np.maximum(piece.value, _lower_bound(model, table), out=piece.value)
                pieces[table].append(piece)
    joined = {table: Outcomes.joined(pieces[table]) for table in tables if pieces[table]}
    for layout in model.layouts if replayed else []:
        if layout.merged and layout.merged[0] == layout.table:
            _follow_the_best_team([joined[table] for table in layout.merged if table in joined])
    return {table: outcomes for table, outcomes in joined.items() if outcomes.periods >= LEAST_PERIODS}


def _follow_the_best_team(merged: list[Outcomes]) -> None:
    """Merged rows get one value, which is near that of the most accurate team. Give it to all that have the row."""
    if len(merged) < 2:
        return
    best = min(merged, key=lambda past: abs(past.actual - past.value).sum() / (abs(past.actual).sum() or 1))
    keys, rows = np.unique(_row_keys(best), return_index=True)
    if len(keys) < len(best.value):  # hours of one day cannot be told apart
        return
    values = ByHash(keys, best.value[rows])
    for past in merged:
        found = values.of(_row_keys(past), absent=np.nan)
        np.copyto(past.value, found, where=~np.isnan(found))


def _row_keys(past: Outcomes) -> Hashes:
    return hash_rows([past.snapshot, past.last, past.series.view(np.int64)], len(past.last))


def _shared_out(scored: ScoredSnapshot, rows: SampledRows, totals: Floats) -> Floats:
    """Give the rows' values if their classes had these totals. A change is shared in proportion, or else equally."""
    base = scored.outline.base
    change = np.zeros(len(base))
    change[scored.classes] = totals - base[scored.classes]
    relative_change = np.divide(change, abs(base), out=np.zeros(len(base)), where=base != 0)
    values = rows.base + abs(rows.base) * relative_change[rows.owner]
    in_zero_class = np.flatnonzero((base == 0)[rows.owner])
    owner = rows.owner[in_zero_class]
    values[in_zero_class] += change[owner] / (np.bincount(owner)[owner] * rows.unit[in_zero_class])
    return values


def _lower_bound(model: Model, table: str) -> float:
    """Take 0 where each row has its own."""
    lower = model.reader(table).inputs.lower
    return 0.0 if lower is None else lower


def dispersion(past: Outcomes, belief: float) -> ByHash:
    """Measure how far each series' team has missed, for its size and in the unit of the actuals."""
    usual = past.usual_in_unit_of_actuals()
    sizes = abs(usual.base) + (0.1 * abs(usual.actual).mean() or 1.0)
    series, mean_miss, _ = series_scales(usual, abs(usual.actual - usual.base) / np.sqrt(sizes))
    return ByHash(series, mean_miss**belief)


def calibrate_quantiles(
    model: Model, quantiles: Quantiles, outcomes: Mapping[str, Outcomes], sampled: list[str]
) -> tuple[dict[str, Widths], dict[str, float | None]]:
    """Give each table's widths, and the share of past actuals that lay between its outer quantiles.

    A table without outcomes gets its team's band or a rule of thumb, and a `sampled` one no widths by series.
    """
    levels, widths, shares_within = quantiles.levels, {}, {}
    for table, classes in model.tables.items():
        leads = classes.coverage.days()[1] - (model.snapshot.toordinal() if model.snapshot else 1)
        has_band, is_by_series = table in quantiles.teams, table not in sampled
        if table not in outcomes:
            widths[table] = Widths(guessed(levels), np.ones(len(leads)), band_share=float(has_band))
            continue
        intervals, stretch, by_series = calibrated(outcomes[table], levels, is_by_series)
        band_share, shares_within[table] = try_out(
            outcomes[table], levels, is_by_series, _lower_bound(model, table), has_band
        )
        widths[table] = Widths(
            intervals, stretch.at(leads), by_series if len(by_series.hashes) > 1 else None, band_share
        )
    return widths, shares_within
