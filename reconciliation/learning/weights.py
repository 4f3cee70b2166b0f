"""Each class's variance and correction, under `learned` and under the rule that it falls back on."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from reconciliation.compute.arrays import Floats, sums
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.data.survey import Binned
from reconciliation.learning.blending import Record, Weights, mean_covariance, weights_for
from reconciliation.learning.candidates import CANDIDATES, Bias, Candidates, Covariance, can_be_replayed, only
from reconciliation.learning.errors import LEAST_SNAPSHOTS, Errors, expected, without_history
from reconciliation.learning.findings import Findings
from reconciliation.learning.outline import Outline
from reconciliation.learning.past import Known, Past
from reconciliation.learning.quantiles import Outcomes, series_spread
from reconciliation.learning.snapshots import Lesson, lesson_of
from reconciliation.model.model import Constraints
from reconciliation.model.objective.class_weights import ClassWeights, Learned

_WITHOUT_REPLAYS = only(Covariance(0.5, 0), Bias(own=1, common=1))
_NO_OPINION = 1e8  # times the largest variance


@dataclass(frozen=True)
class Weighed:
    weights: Weights
    replayed: list[Floats]  # the known classes' totals, for each past snapshot


def _by_root(outline: Outline) -> Weights:
    return weights_for(outline, without_history(outline), only(Covariance(0.5, 0), Bias()))


def weigh_by_root(constraints: Constraints, bins: Mapping[str, Binned]) -> None:
    lesson = lesson_of(constraints, list(constraints.layouts))
    constraints.learned = Learned(class_weights(constraints, bins, lesson, _by_root(lesson.outline)))


def weigh(lesson: Lesson, past: Past | None, findings: Findings) -> Weighed:
    outline, tables = lesson.outline, len(lesson.shapes)
    if past is None or len(past.known) < LEAST_SNAPSHOTS:
        return Weighed(_by_root(outline), _bases(past))
    blend, replayed = _WITHOUT_REPLAYS, _bases(past)
    if is_replayed := can_be_replayed(outline):
        record, candidates = Record(tables), []
        for one, errors, digest in past.with_digests():
            earlier = one.taught.lesson.outline
            replay = partial(_replayed, earlier, errors, tables, past.workers.threads)
            candidates.append(one.taught.replay(digest, replay)[:, one.classes])
            if len(errors.last):
                record.add(candidates[-1] - one.actual, earlier.table[one.classes])
        blend = record.best_blend()
        replayed = [blend.ravel() @ totals for totals in candidates]
    weights = weights_for(outline, expected(past.errors, outline, tables, is_replayed), blend, past.workers.threads)
    findings.power, findings.shared = mean_covariance(blend)
    misses = sum(_by_table(one, abs(totals - one.actual), tables) for one, totals in zip(past.known, replayed))
    sold = sums(past.errors.table, abs(past.errors.actual), tables)
    for number, (table, shape) in enumerate(lesson.shapes.items()):
        own, total = findings.tables[table], outline.base[shape.start : shape.stop].sum()
        own.replayed_error = np.asarray(misses)[number] / sold[number] if sold[number] and is_replayed else None
        own.correction = weights.bias[shape.start : shape.stop].sum() / total if total else None
    return Weighed(weights, replayed)


def _bases(past: Past | None) -> list[Floats]:
    return [one.taught.lesson.outline.base[one.classes] for one in past.known] if past else []


def _by_table(one: Known, values: Floats, tables: int) -> Floats:
    return sums(one.taught.lesson.outline.table[one.classes], values, tables)


def _replayed(outline: Outline, errors: Errors, tables: int, threads: int) -> Floats:
    if not can_be_replayed(outline):
        return np.tile(outline.base.astype(np.float32), (CANDIDATES, 1))
    known = expected(errors, outline, tables, True) if len(errors.last) else without_history(outline)
    # Clipping stands for the bound at zero, where the team's own forecast keeps to it.
    totals = Candidates(outline, known, threads).all()
    return np.maximum(totals, np.where(outline.base < 0, -np.inf, 0), out=totals)


def dispersion(past: Outcomes) -> ByHash:
    """How far each series' team missed, for its size. Within a class, rows give way by the forecast times this."""
    sizes = abs(past.base) + (0.1 * abs(past.actual).mean() or 1.0)
    return ByHash(*series_spread(past, abs(past.actual - past.base) / np.sqrt(sizes))[:2])


def class_weights(constraints: Constraints, bins: Mapping[str, Binned], lesson: Lesson, found: Weights) -> ClassWeights:
    """Holds and importances are left out of a class's own variance, so that they act on top of what was learned."""
    variance, correction = found.variance / lesson.unit**2, found.correction / lesson.unit
    is_spread = np.zeros(len(variance), bool) if constraints.spread is None else constraints.spread
    variance = np.where(is_spread, _NO_OPINION * found.variance.max() / lesson.unit**2, variance)
    importance, offset = np.ones(len(constraints.totals)), np.zeros(len(constraints.totals))
    for table, classes in constraints.slices.items():
        layout, (owner, rows) = constraints.layouts[table], (bins[table].bins.owner, bins[table].bins.rows)
        own, sizes = (sums(owner, values, classes.stop - classes.start) for values in (rows.variance, abs(rows.base)))
        if layout.fixed or isinstance(layout.importance, str):
            own = np.where(is_spread[classes], own, sizes + layout.epsilon * constraints.counts[classes])
        own = np.where(own > 0, own, 1)
        importance[constraints.columns_of(table)] = (own / variance[classes])[:, None]
        offset[classes] = np.where(is_spread[classes], 0, correction[classes] / own)
    return ClassWeights(importance, offset, np.pad(variance, (0, len(offset) - len(variance))))
