"""The pass that reads the written tables back, beside the inputs. It feeds both validation and the report."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from reconciliation.arrays import Floats, Ints, sums
from reconciliation.arrays.keys import as_text
from reconciliation.arrays.rows import Rows, dot, is_bounded, pick
from reconciliation.errors import ReconcileError
from reconciliation.passes.scanner import Scanner, numbers, row_keys, rows_of
from reconciliation.plan.model import Output
from reconciliation.storage import Changed, Location
from reconciliation.storage.documents import content_digest
from reconciliation.tables.source import Batch, Part, joined_batches, length
from reconciliation.tables.written import part_name, written_part

MOVERS = 10
_STRIDE = 32


@dataclass(frozen=True)
class Reading:
    scanner: Scanner
    shadow_price: Floats  # by class, from the stored multipliers, over the table's importance
    output: Output
    release: Location
    small: float  # a base value below this makes no meaningful percentage


@dataclass
class Tally:
    """`sums` are over rows, with weights that leave out the table's importance."""

    sums: dict[str, float] = field(default_factory=dict)
    movers: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)

    def __getitem__(self, name: str) -> float:
        return self.sums.get(name, 0.0)

    def to_beat(self, kind: str) -> float:
        movers = self.movers.get(kind, [])
        return movers[-1]["score"] if len(movers) == MOVERS else 0.0

    def add(self, other: "Tally") -> None:
        self.sums = {name: self[name] + other[name] for name in {**self.sums, **other.sums}}
        for kind, rows in other.movers.items():
            self.movers[kind] = sorted([*self.movers.get(kind, []), *rows], key=lambda row: -row["score"])[:MOVERS]
        self.faults += other.faults


@dataclass
class PartTally:
    tally: Tally
    classes: Ints
    by_class: Floats  # the number of rows, Σy and Σ(|ŷ| + |y|)
    digest: str


def tally_part(job: Reading, item: tuple[Part, str | None]) -> PartTally:
    """`item` is an input part, and the digest of its output when that was written."""
    (part, written_digest), layout = item, job.scanner.layout
    tally, digest, classes, by_class = Tally(), "", [np.zeros(0, int)], [np.zeros((3, 0))]
    try:
        written = written_part(layout.table, layout.names, job.release, part.number)
        digest = content_digest(job.release / part_name(part.table, part.number))
        # Labels are copied through, so they need comparing only in a file that was touched since.
        compared = [] if digest == written_digest else [key for key in part.types if key != layout.value]
        for given, output in _in_step(part, written, job, compared):
            local, own = job.scanner.classes(output)
            rows, y = rows_of(layout, given), numbers(output[layout.value])
            size = abs(rows.base)
            size += abs(y)
            classes.append(own)
            by_class.append(np.array([sums(local, values, len(own)) for values in (None, y, size)]))
            with np.errstate(invalid="ignore", over="ignore"):
                tally.add(_tally(job, output, rows, y, job.shadow_price[own].take(local), tally))
    except ReconcileError as error:
        if isinstance(error, Changed):
            raise
        tally.faults.append(str(error))
    distinct, position = np.unique(np.concatenate(classes), return_inverse=True)
    totals = np.array([sums(position, values, len(distinct)) for values in np.hstack(by_class)])
    return PartTally(tally, distinct, totals, digest)


def _in_step(part: Part, written: Part, job: Reading, compared: list[str]) -> Iterator[tuple[Batch, Batch]]:
    layout, name = job.scanner.layout, part_name(part.table, part.number)
    copies = dict(zip(compared, compared)) | ({layout.base_name: layout.value} if job.output.base else {})
    wanted = [*layout.dimensions, layout.value, *copies]
    if lacking := [key for key in wanted if key not in written.types]:
        raise ReconcileError(f"{name} lacks the column `{lacking[0]}`.")
    outputs = _Rebatched(written.batches(wanted))
    for given in part.batches([*layout.number_columns, *compared]):
        output = outputs.take(length(given))
        if output is None:
            raise ReconcileError(f"{name} has fewer rows than its input.")
        for copy, original in copies.items():
            if not _same(output[copy], given[original]):
                raise ReconcileError(f"In {name}, `{layout.name_of(copy)}` differs from the input.")
        yield given, output
    if outputs.take(1) is not None:
        raise ReconcileError(f"{name} has more rows than its input.")


def _same(left: pa.Array, right: pa.Array) -> bool:
    if left.type == right.type and not pa.types.is_dictionary(left.type) and left.equals(right):
        return True
    return pa.types.is_nested(left.type) or as_text(left).equals(as_text(right))


class _Rebatched:
    def __init__(self, batches: Iterable[Batch]) -> None:
        self._batches, self._waiting = iter(batches), list[Batch]()

    def take(self, rows: int) -> Batch | None:
        while sum(map(length, self._waiting)) < rows:
            if (batch := next(self._batches, None)) is None:
                return None
            self._waiting.append(batch)
        batch = joined_batches(self._waiting)
        self._waiting = [{key: column[rows:] for key, column in batch.items()}] if length(batch) > rows else []
        return {key: column[:rows] for key, column in batch.items()}


def _tally(job: Reading, output: Batch, rows: Rows, y: Floats, shadow_price: Floats, so_far: Tally) -> Tally:
    change = y - rows.base
    weighted = rows.weighted(change)
    found = {"rows": len(y), "objective": dot(change, weighted) / 2, "change2": dot(change, change), "y2": dot(y, y)}
    if not np.isfinite(found["y2"]):
        found["non_finite"] = int(np.count_nonzero(~np.isfinite(y)))
    # How far each row's term of the Lagrangian lies above its least value, which it takes at y(λ).
    best = rows.under(shadow_price)
    off = np.subtract(y, best, out=best)
    if off.any():
        found["excess"] = dot(off, np.add(weighted, shadow_price, out=shadow_price)) - dot(off, rows.weighted(off)) / 2
    if job.output.dtype == "float32":
        found["weighted_y2"] = dot(y, rows.weighted(y))
    if y.min() < 0:
        found["negative2"] = dot(np.minimum(y, 0), np.minimum(y, 0))
    # Rounding keeps order, so a rounded value lies within its rounded bounds.
    lower, upper = (np.asarray(bound).astype(job.output.dtype).astype(float) for bound in (rows.lower, rows.upper))
    found["beyond2"] = _beyond(y, rows, lower, upper, job.output.dtype)
    moved = np.abs(change, out=weighted)
    at_bound = np.flatnonzero(((y <= lower) | (y >= upper) if is_bounded(upper) else y <= lower) & (moved > 0))
    found |= {"moved": moved.sum(), "at_bound": len(at_bound), "at_bound_moved": moved[at_bound].sum()}
    magnitude = np.abs(rows.base, out=best)
    found["volume"] = magnitude.sum()
    magnitude[magnitude < job.small] = np.inf
    share = np.divide(moved, magnitude, out=change)
    chosen = {
        "units": _largest(moved, so_far.to_beat("units")),
        "percent": _largest(share, so_far.to_beat("percent")),
        "bound": at_bound[_largest(moved[at_bound], so_far.to_beat("bound"))],
    }
    movers = {
        kind: [
            {"key": key, "base": rows.base[row], "value": y[row], "score": (share if kind == "percent" else moved)[row]}
            for row, key in zip(top, row_keys(job.scanner.layout, output, top))
        ]
        for kind, top in chosen.items()
        if len(top)
    }
    return Tally({name: float(value) for name, value in found.items()}, movers)


def _beyond(y: Floats, rows: Rows, lower: Floats, upper: Floats, dtype: str) -> float:
    """The squared distance of the values from their bounds and holds."""
    outside = np.flatnonzero((y < lower) | (y > upper) if is_bounded(upper) else y < lower)
    distance = y[outside] - np.clip(y[outside], pick(lower, outside), pick(upper, outside))
    held = np.flatnonzero(rows.variance == 0)
    drift = y[held] - rows.base[held].astype(dtype)
    return dot(distance, distance) + dot(drift, drift)


def _largest(scores: Floats, floor: float) -> Ints:
    """The rows with the highest scores above a floor."""
    if not scores.max(initial=0) > floor:
        return np.zeros(0, int)
    if len(sample := scores[::_STRIDE]) > MOVERS:  # any few rows set a bar that the best ones reach
        floor = max(floor, np.nextafter(np.partition(sample, -MOVERS)[-MOVERS], 0))
    rows = np.flatnonzero(scores > floor)
    return rows[np.argsort(-scores[rows], kind="stable")[:MOVERS]]
