"""The passes that take the place of refining, for a table whose rows have factors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, Ints, taken
from reconciliation.compute.arrays._factors import Prober
from reconciliation.compute.arrays.moments import Kept, Probe, Stopped
from reconciliation.compute.arrays.rows import Rows
from reconciliation.compute.workers import Pass
from reconciliation.data.inputs import Workspace
from reconciliation.data.measures import price_of_each_row
from reconciliation.data.rows import as_rows
from reconciliation.machine import release_memory
from reconciliation.model.rows import RowBatch, RowReader
from reconciliation.sources.parts import Part
from reconciliation.storage import Location

_FEW_CLASSES = 0.3  # of a batch's: if no more are chosen, it pays to pick their rows out first
_SAMPLED_AMONG_KEPT = 30  # rows: enough to tell within a fifth where a batch's share ends


class _ProbedBatch(NamedTuple):
    classes: Ints
    sums: Floats
    clearance: Floats
    kept: Kept
    stopped: list[Stopped]


def summarise(
    label: str, reader: RowReader, probe: Probe, parts: list[Part], workspace: Workspace
) -> tuple[Floats, Floats, Kept]:
    """Give the chosen classes' sums and clearance, as `Moments` has them, and their rows that are nearest a bound."""
    classes, measures = probe.reference.shape
    sums, clearance = np.zeros((classes, measures, measures + 1)), np.full(classes, np.inf)
    kept: list[Kept] = []
    stopped: list[Stopped] = []

    def merge(_: Part, batches: list[_ProbedBatch]) -> None:
        for batch in batches:
            sums[batch.classes] += batch.sums
            clearance[batch.classes] = np.minimum(clearance[batch.classes], batch.clearance)
            kept.append(batch.kept)
            stopped.extend(batch.stopped)
        # Adding them up only once they have doubled keeps both the memory and the work linear.
        if stopped and sum(len(piece.cells) for piece in stopped) > 2 * len(stopped[0].cells):
            stopped[:] = [Stopped.added(stopped)]

    workspace.workers.run(Pass(label, _probe_part, (reader, probe, workspace.class_cache), parts, merge))
    release_memory()  # the solver needs the room next
    if stopped:
        kept.append(Stopped.added(stopped).as_kept())
    return sums, clearance, Kept.joined(kept)


def _probe_part(job: tuple[RowReader, Probe, Location | None], part: Part) -> list[_ProbedBatch]:
    reader, probe, class_cache = job
    probed = []
    for batch in reader.classed_batches(part, class_cache):
        chosen = probe.chosen[batch.classes]
        if chosen.mean() < _FEW_CLASSES:
            batch = batch.take(np.flatnonzero(taken(chosen, batch.local)))
        if len(batch.local):
            probed.append(_probe_batch(reader.weighed(batch), probe))
    return probed


def _probe_batch(batch: RowBatch, probe: Probe) -> _ProbedBatch:
    classes, chosen = batch.classes, probe.chosen[batch.classes]
    prober = Prober(batch.solved, batch.local, batch.factors, probe.reference[classes], probe.radius[classes], chosen)
    margin = _margin_of_share(prober, int(np.count_nonzero(taken(chosen, batch.local))), probe.share)
    sums, clearance, near, numbers = prober.summarise(margin)
    kept = Kept(Rows(*numbers), classes[batch.local[near]], batch.factors[:, near])
    stopped = [Stopped.added([Stopped(*prober.stopped(margin))]).renumbered(classes)] if probe.adds_stopped else []
    return _ProbedBatch(classes[chosen], sums[chosen], clearance[chosen], kept, stopped)


def _margin_of_share(prober: Prober, rows: int, share: float) -> float:
    """Estimate the distance from a bound that this share of a batch's chosen rows are within."""
    if share >= 1:
        return np.inf
    stride = max(int(share * rows) // _SAMPLED_AMONG_KEPT, 1) | 1  # odd, so as not to beat with the periods
    sample = prober.sampled_margins(stride)
    place = int(np.ceil(share * len(sample)))
    return float(np.partition(sample, place)[place]) if place < len(sample) else np.inf


@dataclass(frozen=True, eq=False)
class _LeastSumJob:
    reader: RowReader
    slopes: Floats
    noise: Floats
    class_cache: Location | None


def least_sum(
    label: str, reader: RowReader, slopes: Floats, noise: Floats, parts: list[Part], workspace: Workspace
) -> Floats:
    """Give the least that the rows can sum to at these prices, and its terms' size. A price within `noise` is zero."""
    job = _LeastSumJob(reader, slopes, noise, workspace.class_cache)
    return sum(workspace.workers.map(label, _least_in_part, job, parts), np.zeros(2))


def _least_in_part(job: _LeastSumJob, part: Part) -> Floats:
    least = np.zeros(2)
    for batch in job.reader.batches(part, job.class_cache):
        rows = as_rows(batch.solved)
        slope = price_of_each_row(job.slopes[batch.classes], batch.local, batch.factors)
        noise = price_of_each_row(job.noise[batch.classes], batch.local, batch.factors)
        cheapest = np.where(rows.variance > 0, np.where(slope > 0, rows.lower, rows.upper), rows.base)
        is_priced = abs(slope) > noise
        terms = slope[is_priced] * cheapest[is_priced]
        least += terms.sum(), abs(terms).sum()
    return least
