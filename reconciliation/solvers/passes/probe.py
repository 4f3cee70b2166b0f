"""The passes that take the place of refining, for a table whose rows have factors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays._factors import Prober
from reconciliation.compute.arrays.moments import Kept, Probe, Stopped, prices_by_row
from reconciliation.compute.arrays.rows import Rows
from reconciliation.compute.workers import Pass, Workers
from reconciliation.data.class_cache import classified
from reconciliation.data.rows import as_rows
from reconciliation.data.scanner import Scanner
from reconciliation.sources.parts import Part
from reconciliation.storage import Location

_SAMPLED_AMONG_KEPT = 30  # rows: enough to tell within a fifth where a batch's share ends


@dataclass(frozen=True)
class _Job:
    scanner: Scanner
    probe: Probe
    cache: Location | None


class _Batch(NamedTuple):
    classes: Ints
    sums: Floats
    clearance: Floats
    kept: Kept
    stopped: list[Stopped]


def _limit(prober: Prober, rows: int, share: float) -> float:
    """The margin that about this share of a batch's chosen rows are under."""
    if share >= 1:
        return np.inf
    sample = prober.sampled_margins(max(int(share * rows) // _SAMPLED_AMONG_KEPT, 1) | 1)
    place = int(np.ceil(share * len(sample)))
    return float(np.partition(sample, place)[place]) if place < len(sample) else np.inf


def _probe_part(job: _Job, part: Part) -> list[_Batch]:
    scanner, probe, found = job.scanner, job.probe, []
    for batch, local, classes in classified(scanner, job.cache, part, scanner.layout.number_columns):
        if not (chosen := probe.chosen[classes]).any():
            continue
        rows, factors = scanner.row_columns(batch, local, classes), scanner.factors(batch)
        assert factors is not None
        prober = Prober(rows, local, factors, probe.reference[classes], probe.radius[classes], chosen)
        limit = _limit(prober, int(rows.size * chosen.mean()), probe.share)
        sums, clearance, near, numbers = prober.summarise(limit)
        kept = Kept(Rows(*numbers), classes[local[near]], factors[:, near])
        stopped = [Stopped.added([Stopped(*prober.stopped(limit))]).renumbered(classes)] if probe.adds_stopped else []
        found.append(_Batch(classes[chosen], sums[chosen], clearance[chosen], kept, stopped))
    return found


def summarise(
    label: str, scanner: Scanner, probe: Probe, parts: list[Part], cache: Location | None, workers: Workers
) -> tuple[Floats, Floats, Kept]:
    """The chosen classes' sums and clearance, as `Moments` has them, and their rows that are nearest a bound."""
    classes, measures = probe.reference.shape
    sums, clearance, kept = np.zeros((classes, measures, measures + 1)), np.full(classes, np.inf), []
    stopped: list[Stopped] = []

    def merge(_: Part, batches: list[_Batch]) -> None:
        for one in batches:
            sums[one.classes] += one.sums
            clearance[one.classes] = np.minimum(clearance[one.classes], one.clearance)
            kept.append(one.kept)
            stopped.extend(one.stopped)
        if stopped and sum(len(one.cells) for one in stopped) > 2 * len(stopped[0].cells):
            stopped[:] = [Stopped.added(stopped)]

    workers.run(Pass(label, _probe_part, _Job(scanner, probe, cache), parts, merge))
    if stopped:
        kept.append(Stopped.added(stopped).as_kept())
    return sums, clearance, Kept.joined(kept)


def _least_in_part(job: tuple[Scanner, Floats, Floats, Location | None], part: Part) -> Floats:
    scanner, slopes, noise, cache = job
    least = np.zeros(2)
    for batch, local, classes in classified(scanner, cache, part, scanner.layout.number_columns):
        rows, factors = as_rows(scanner.row_columns(batch, local, classes)), scanner.factors(batch)
        slope, rounding = (prices_by_row(some[classes], local, factors) for some in (slopes, noise))
        ends = np.where(rows.variance > 0, np.where(slope > 0, rows.lower, rows.upper), rows.base)
        terms = slope[used := abs(slope) > rounding] * ends[used]
        least += terms.sum(), abs(terms).sum()
    return least


def least_sum(
    label: str,
    scanner: Scanner,
    slopes: Floats,
    noise: Floats,
    parts: list[Part],
    cache: Location | None,
    workers: Workers,
) -> Floats:
    """The least that the rows can sum to at these prices, and its terms' magnitude. Prices within `noise` are zero."""
    return sum(workers.map(label, _least_in_part, (scanner, slopes, noise, cache), parts), np.zeros(2))
