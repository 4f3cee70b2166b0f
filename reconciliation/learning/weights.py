"""Each class's variance and correction, under `learned` and under `square_root`, on which it falls back."""

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from reconciliation.compute.arrays import Floats, sums
from reconciliation.compute.workers import Workers
from reconciliation.data.inputs import Workspace
from reconciliation.learning.blending import Record, Weights, mean_covariance, weights_for
from reconciliation.learning.candidates import CANDIDATES, Bias, Candidates, Covariance, can_be_replayed, only
from reconciliation.learning.errors import LEAST_SNAPSHOTS, Errors, expected, without_history
from reconciliation.learning.outline import Outline
from reconciliation.learning.snapshots import SnapshotClasses, snapshot_classes
from reconciliation.model.objective.class_weights import ClassWeights
from reconciliation.model.objective.weighting import Weighting
from reconciliation.model.prepared import Prepared

if TYPE_CHECKING:
    from reconciliation.learning.past import History

_SQUARE_ROOT = only(Covariance(0.5, 0), Bias())
_WITHOUT_REPLAYS = only(Covariance(0.5, 0), Bias(own=1, common=1))
_NO_OPINION = 1e8  # times the largest variance


@dataclass(frozen=True, eq=False)
class Fit:
    """The weights that history supports."""

    weights: Weights
    replayed: list[Floats]  # for each scored snapshot, what its scored classes would have come to
    covariance: Covariance | None = None  # the blend's mean, or None if there was too little history
    replayed_errors: dict[str, float] = field(default_factory=dict)  # by table, as a share of its actuals
    corrections: dict[str, float] = field(default_factory=dict)  # by table, as a share of its total


def weigh_by_square_root(prepared: Prepared, workspace: Workspace) -> Prepared:
    today = snapshot_classes(prepared.model, list(prepared.model.tables), workspace.limits)
    return prepared.adjusted([class_weights(prepared, today, _square_root(today.outline))], workspace)


def _square_root(outline: Outline) -> Weights:
    return weights_for(outline, without_history(outline), _SQUARE_ROOT)


def fit_weights(today: SnapshotClasses, history: "History", workers: Workers) -> Fit:
    """Blend the candidates as would have done best on the past snapshots, each time with what was known then."""
    outline, tables = today.outline, len(today.shapes)
    blend, replayed = _WITHOUT_REPLAYS, [scored.outline.base[scored.classes] for scored in history.scored]
    if len(history.scored) < LEAST_SNAPSHOTS:
        return Fit(_square_root(outline), replayed)
    is_replayed = can_be_replayed(outline, workers.limits)
    if is_replayed:
        blend, replayed = _best_blend(history, tables, workers)
    weights = weights_for(outline, expected(history.errors, outline, tables, is_replayed), blend, workers.threads)
    misses = np.zeros(tables)
    for scored, totals in zip(history.scored, replayed):
        misses += sums(scored.outline.table[scored.classes], abs(totals - scored.actual), tables)
    sold = sums(history.errors.table, abs(history.errors.actual), tables)
    replayed_errors, corrections = {}, {}
    for number, (table, shape) in enumerate(today.shapes.items()):
        if is_replayed and sold[number]:
            replayed_errors[table] = misses[number] / sold[number]
        if total := outline.base[shape.classes].sum():
            corrections[table] = weights.bias[shape.classes].sum() / total
    return Fit(weights, replayed, mean_covariance(blend), replayed_errors, corrections)


def _best_blend(history: "History", tables: int, workers: Workers) -> tuple[Floats, list[Floats]]:
    record, by_snapshot = Record(tables), []
    for scored, errors, errors_digest in history.as_known_then():
        replay = partial(_replay, scored.outline, errors, tables, workers)
        by_candidate = scored.snapshot.replayed(errors_digest, replay)[:, scored.classes]
        by_snapshot.append(by_candidate)
        if len(errors.last):
            record.add(by_candidate - scored.actual, scored.outline.table[scored.classes])
    blend = record.best_blend()
    return blend, [blend.ravel() @ by_candidate for by_candidate in by_snapshot]


def _replay(outline: Outline, errors: Errors, tables: int, workers: Workers) -> Floats:
    """Give the totals that each candidate would have made of a past snapshot."""
    if not can_be_replayed(outline, workers.limits):
        return np.tile(outline.base.astype(np.float32), (CANDIDATES, 1))
    known = expected(errors, outline, tables, True) if len(errors.last) else without_history(outline)
    totals = Candidates(outline, known, workers.threads).all()
    # Clipping stands for the bound at zero, where the team's own forecast keeps to it.
    return np.maximum(totals, np.where(outline.base < 0, -np.inf, 0), out=totals)


def class_weights(prepared: Prepared, today: SnapshotClasses, weights: Weights) -> ClassWeights:
    """Scale each class's rows so that their variances add up to the class's, and their offsets to its correction."""
    model = prepared.model
    has_no_opinion = model.class_terms.has_no_opinion[: model.columns.class_count]
    variance = np.where(has_no_opinion, _NO_OPINION * weights.variance.max(), weights.variance) / today.unit**2
    correction = weights.correction / today.unit
    importance, offset = np.ones(model.columns.width), np.zeros(model.columns.width)
    for table in model.tables:
        classes = model.columns[table]
        of_rows = _variance_of_rows(prepared, table)
        importance[model.columns.numbers(table)] = (of_rows / variance[classes])[:, None]
        offset[classes] = np.where(has_no_opinion[classes], 0, correction[classes] / of_rows)
    return ClassWeights(importance, offset, np.pad(variance, (0, len(offset) - len(variance))))


def _variance_of_rows(prepared: Prepared, table: str) -> Floats:
    """Add up the rows' own variances by class. Holds and importances are left out, to act on top of the learning."""
    model, summary = prepared.model, prepared.summaries[table]
    settings, variance = model.plan.tables[table], summary.by_class(summary.bins.rows.variance)
    if settings.fixed or isinstance(settings.importance, str):
        plain = summary.by_class(abs(summary.bins.rows.base)) + Weighting.of(model.plan).epsilon * summary.counts
        variance = np.where(model.class_terms.has_no_opinion[model.columns[table]], variance, plain)
    return np.where(variance > 0, variance, 1)
