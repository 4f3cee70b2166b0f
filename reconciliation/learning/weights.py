"""Each class's variance and correction, under `learned` and under `square_root`, on which it falls back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from reconciliation.compute.arrays import Floats, sums
from reconciliation.compute.workers import Workers
from reconciliation.data.inputs import Workspace
from reconciliation.data.successors import Successors
from reconciliation.learning.blending import Record, Weights, mean_covariance, weights_for
from reconciliation.learning.candidates import CANDIDATES, Bias, Candidates, Covariance, can_be_replayed, only
from reconciliation.learning.cells import cell_weights
from reconciliation.learning.chance import share_beyond_chance
from reconciliation.learning.errors import LEAST_SNAPSHOTS, Errors, Expected, expected, table_bias, without_history
from reconciliation.learning.outline import Outline
from reconciliation.learning.snapshots import SnapshotClasses, snapshot_classes
from reconciliation.learning.tied_classes import TiedClasses, tied_classes
from reconciliation.model.objective.class_weights import ClassWeights
from reconciliation.model.objective.common_unit import CommonUnit
from reconciliation.model.objective.weighting import Weighting
from reconciliation.model.prepared import Prepared

if TYPE_CHECKING:
    from reconciliation.learning.past import History

_SQUARE_ROOT = Covariance(power=0.5, shared=0)
_WITHOUT_REPLAYS = only(_SQUARE_ROOT, Bias(own=1, common=1))


@dataclass(frozen=True, eq=False)
class Fit:
    """The weights that history supports."""

    weights: Weights
    replayed: list[Floats]  # for each scored snapshot, what its scored classes would have come to
    covariance: Covariance | None = None  # the blend's mean, or None if there was too little history
    belief: float = 0.0  # how far the weights go from `square_root` toward the blend
    is_replayed: bool = False
    replayed_errors: dict[str, float] = field(default_factory=dict)  # by table, as a share of its actuals
    corrections: dict[str, float] = field(default_factory=dict)  # by table, as a share of its total
    expected: Expected | None = None  # of today's errors, if any of that is believed


def weigh_by_square_root(prepared: Prepared, workspace: Workspace) -> Prepared:
    prepared, tied = prepared.adjusted([CommonUnit.of(prepared.model.layouts)], workspace), tied_classes(prepared)
    today = snapshot_classes(prepared.model, tied, list(tied), Successors(), workspace.limits)
    prepared = prepared.adjusted([cell_weights(prepared, tied, today, None, workspace)], workspace)
    return prepared.adjusted([class_weights(prepared, tied, today, _square_root(today.outline))], workspace)


def _square_root(outline: Outline) -> Weights:
    return weights_for(outline, without_history(outline), only(_SQUARE_ROOT, Bias()))


def fit_weights(today: SnapshotClasses, history: "History", workers: Workers) -> Fit:
    """Blend the candidates as would have done best on the past snapshots, each time with what was known then."""
    outline, tables = today.outline, len(today.shapes)
    weights, replayed = _square_root(outline), [scored.outline.base[scored.classes] for scored in history.scored]
    if len(history.scored) < LEAST_SNAPSHOTS:
        return Fit(weights, replayed)
    is_replayed = can_be_replayed(outline, workers.limits)
    if is_replayed:
        blend, belief, replayed = _best_blend(history, tables, workers)
    else:
        blend, belief = _WITHOUT_REPLAYS, _belief_in_bias(history, tables)
        replayed = _at_common_level(history, tables, belief)
    known = expected(history.errors, outline, tables, is_replayed) if belief else None
    if known:
        weights = weights.toward(weights_for(outline, known, blend, workers.threads), belief)
    for table, shape in today.shapes.items():
        if table not in history.tables_of_actuals:  # the teams' bias in demand says nothing of a stock or a capacity
            weights.bias[shape.classes] = weights.correction[shape.classes] = 0
    corrections = {}
    for table, shape in today.shapes.items():
        if total := outline.base[shape.classes].sum():
            corrections[table] = weights.bias[shape.classes].sum() / total
    replayed_errors = _errors_by_table(history, replayed, list(today.shapes)) if is_replayed else {}
    return Fit(weights, replayed, mean_covariance(blend), belief, is_replayed, replayed_errors, corrections, known)


def _errors_by_table(history: "History", replayed: list[Floats], tables: list[str]) -> dict[str, float]:
    errors = history.errors.usual
    misses = sums(errors.table, abs(np.concatenate(replayed)[errors.place] - errors.actual), len(tables))
    sold = sums(errors.table, abs(errors.actual), len(tables))
    return {table: misses[number] / sold[number] for number, table in enumerate(tables) if sold[number]}


def _best_blend(history: "History", tables: int, workers: Workers) -> tuple[Floats, float, list[Floats]]:
    """Give the blend, the belief in it, and what the two would have made of each snapshot's scored classes."""
    record, by_snapshot = Record(tables), []
    for (scored, errors, errors_digest), is_usual in zip(history.as_known_then(), history.usual_by_snapshot()):
        replay = partial(_replay, scored.outline, errors, tables, workers)
        totals = scored.snapshot.replayed(errors_digest, replay)[:, scored.classes]
        by_snapshot.append(totals)
        if len(errors.last) and is_usual.any():
            record.add(totals[:, is_usual], scored.actual[is_usual], scored.outline.table[scored.classes[is_usual]])
    blend, belief = record.best_blend(history.errors.overlap)
    shares = np.append(belief * blend.ravel(), 1 - belief)
    return blend, belief, [shares @ totals for totals in by_snapshot]


def _replay(outline: Outline, errors: Errors, tables: int, workers: Workers) -> Floats:
    """Give the totals that each candidate would have made of a past snapshot, and then those of `square_root`."""
    if not can_be_replayed(outline, workers.limits):
        return np.tile(outline.base.astype(np.float32), (CANDIDATES + 1, 1))
    unlearned = without_history(outline)
    known = expected(errors, outline, tables, True) if len(errors.last) else unlearned
    by_square_root = Candidates(outline, unlearned).totals(_SQUARE_ROOT, outline.base[:, None])
    totals = np.vstack([Candidates(outline, known, workers.threads).all(), by_square_root.T], dtype=np.float32)
    # Clipping stands for the bound at zero, where the team's own forecast keeps to it.
    return np.maximum(totals, np.where(outline.base < 0, -np.inf, 0), out=totals)


def _at_common_level(history: "History", tables: int, belief: float) -> list[Floats]:
    """Stand in for replays. The ties bring all tables to one level, which keeps the bias that is not believed."""
    bias = table_bias(history.errors.usual, tables)
    common = np.exp(np.nanmean(np.log(bias))) if not np.isnan(bias).all() else 1.0
    scale = np.nan_to_num(bias / common ** (1 - belief), nan=1)
    return [(scored.outline.base * scale[scored.outline.table])[scored.classes] for scored in history.scored]


def _belief_in_bias(history: "History", tables: int) -> float:
    """Without replays, judge by what taking out each table's bias, as it was known then, would have gained."""
    errors, gains = history.errors.usual, []
    squares = sums(errors.table, (errors.base - errors.actual) ** 2, tables)
    # Merged tables have few classes. By its own small errors, the chance gains of a good team would drown the others'.
    squares = np.array([squares[group].mean() for group in history.merged])
    for number, scored in enumerate(history.scored):
        known = errors.before(scored.snapshot.date.toordinal())
        if len(known.last):
            own = errors.snapshot == number
            table, base, actual = errors.table[own], errors.base[own], errors.actual[own]
            corrected = base * np.nan_to_num(table_bias(known, tables), nan=1)[table]
            by_table = sums(table, (base - actual) ** 2 - (corrected - actual) ** 2, tables)
            gains.append((by_table / np.where(squares > 0, squares, 1)).sum())
    return share_beyond_chance(np.array(gains), errors.overlap) if sum(gains) > 0 else 0.0


def class_weights(
    prepared: Prepared, tied: Mapping[str, TiedClasses], today: SnapshotClasses, weights: Weights
) -> ClassWeights:
    """Scale each tied class's rows so that their variances add up to its own, and their offsets to its correction."""
    model, width = prepared.model, prepared.model.columns.width
    importance, offset, variance = np.ones(width), np.zeros(width), np.zeros(width)
    for table, shape in today.shapes.items():
        if model.tables[table].layout.stands_for_cells:  # its rows have their weights already
            for margin in model.columns.margins_of(table):
                variance[model.columns[margin]] = prepared.summaries[margin].variances[0]
            continue
        classes = model.columns[model.tables[table].layout.measures.with_own_factor]
        numbers, unit = tied[table].numbers, today.unit[shape.classes]
        has_opinion = tied[table].summed(~model.class_terms.follows[model.columns[table]]) > 0
        wanted = np.where(has_opinion, weights.variance[shape.classes], 1) / unit**2
        of_rows = _variance_of_rows(prepared, table)
        of_tied_rows = tied[table].summed(of_rows)
        of_tied_rows[of_tied_rows == 0] = 1
        importance[model.columns.numbers(table)] = (of_tied_rows / wanted)[numbers, None]
        offset[classes] = np.where(has_opinion, weights.correction[shape.classes] / unit / of_tied_rows, 0)[numbers]
        variance[classes] = of_rows / importance[classes]
    return ClassWeights(importance, offset, variance)


def _variance_of_rows(prepared: Prepared, table: str) -> Floats:
    """Add up the rows' own variances by class, after any `factor` column.

    Holds and importances are left out, to act on top of the learning.
    """
    model, summary = prepared.model, prepared.summaries[table]
    settings, measures = model.plan.tables[table], model.tables[table].layout.measures
    measure = measures.names.index(measures.with_own_factor)
    variance = summary.variances[measure]
    if settings.fixed or isinstance(settings.importance, str):
        volume = abs(summary.totals[measure]) if measure else summary.by_class(abs(summary.bins.rows.base))
        plain = volume + Weighting.of(model.plan).epsilon * summary.counts
        variance = np.where(model.class_terms.follows[model.columns[table]], variance, plain)
    return variance
