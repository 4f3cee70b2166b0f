"""The pass that reads the written tables back, beside the inputs. It feeds both validation and the report."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Floats, Ints, sums
from reconciliation.compute.arrays._factors import measure_sums
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.compute.arrays._write import fill_values
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.keys import as_text
from reconciliation.data.distinct import comparable
from reconciliation.data.layout import Layout
from reconciliation.data.rows import floats
from reconciliation.data.scanner import Scanner, priced, row_keys
from reconciliation.errors import ReconcileError
from reconciliation.output.quantiles import Quantiles, moved_band
from reconciliation.output.validation._validate import CLASS_SUMS, MOVER_KINDS, MOVERS, SUMS, tally_rows
from reconciliation.output.whole_units._whole import tally_rounding
from reconciliation.output.written import part_name, written_part
from reconciliation.plan.model import Output
from reconciliation.sources.parts import Batch, Part, joined_batches, length
from reconciliation.storage import Changed, Location
from reconciliation.storage.documents import content_digest


@dataclass(frozen=True)
class Reading:
    scanner: Scanner
    shadow_price: Floats  # by class, from the stored multipliers, over the table's importance
    output: Output
    release: Location
    small: float  # a base value below this makes no meaningful percentage
    class_series: Ints
    claimed: Floats | None = None  # under `whole_units`, the solver's own shadow prices, which give the optimum
    quantiles: Quantiles | None = None


@dataclass(frozen=True)
class Mover:
    key: dict[str, str | None]
    score: float
    base: float
    value: float
    series: tuple[int | str | None, ...]  # its class's series, then its labels within the class
    part: int


@dataclass
class Tally:
    """`sums` are over rows, with weights that leave out the table's importance."""

    sums: Floats = field(default_factory=lambda: np.zeros(len(SUMS)))
    movers: dict[str, list[Mover]] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    misrounded: float = 0
    astray: int = 0  # quantiles

    def __getitem__(self, name: str) -> float:
        return float(self.sums[SUMS.index(name)])

    def to_beat(self) -> Floats:
        lists = (self.movers.get(kind, []) for kind in MOVER_KINDS)
        return np.array([movers[-1].score if len(movers) == MOVERS else 0.0 for movers in lists])

    def add(self, other: "Tally") -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            self.sums += other.sums
        for kind, rows in other.movers.items():
            largest: dict[object, Mover] = {}
            for row in sorted([*self.movers.get(kind, []), *rows], key=lambda row: -row.score):
                largest.setdefault(row.series, row)
            self.movers[kind] = list(largest.values())[:MOVERS]
        self.faults += other.faults
        self.misrounded += other.misrounded
        self.astray += other.astray


@dataclass
class PartTally:
    tally: Tally
    classes: Ints  # those of a further measure count on from the table's own
    by_class: Floats  # CLASS_SUMS, which under `whole_units` are of the optimum and followed by the written total
    digest: str
    stamp: str  # from before the part was read


def tally_part(job: Reading, item: tuple[Part, str | None]) -> PartTally:
    """`item` is an input part, and the digest of its output when that was written."""
    (part, written_digest), layout = item, job.scanner.layout
    tally, digest, stamp, classes, by_class = (
        Tally(),
        "",
        "",
        [np.zeros(0, int)],
        [np.zeros((len(CLASS_SUMS) + layout.is_whole, 0))],
    )
    try:
        written = written_part(layout.table, layout.names, job.release, part.number)
        stamp = written.pieces[0][0].entry.stamp
        digest = content_digest(job.release / part_name(part.table, part.number))
        # Labels are copied through, so they need comparing only in a file that was touched since.
        compared = [] if digest == written_digest else [key for key in part.types if key != layout.value]
        compared = [key for key in compared if key not in layout.band]
        for given, output in _in_step(part, written, job, compared):
            local, own = job.scanner.classes(output)
            sums_by_class, more = _tally_batch(job, part.number, given, output, local, own, tally.to_beat())
            tally.add(more)
            classes += [own + measure * len(job.class_series) for measure in range(len(sums_by_class))]
            by_class += [one.T for one in sums_by_class]
    except ReconcileError as error:
        if isinstance(error, Changed):
            raise
        tally.faults.append(str(error))
    owner = np.concatenate(classes)
    position, firsts = group([owner], len(owner))
    totals = np.array([sums(position, values, len(firsts)) for values in np.hstack(by_class)])
    return PartTally(tally, owner[firsts], totals, digest, stamp)


def _tally_batch(
    job: Reading, part: int, given: Batch, output: Batch, local: Ints, classes: Ints, to_beat: Floats
) -> tuple[list[Floats], Tally]:
    """The class sums of each measure, and the tally."""
    layout, is_float32 = job.scanner.layout, job.output.dtype == "float32" and job.claimed is None
    rows, factors = job.scanner.row_columns(given, local, classes), job.scanner.factors(given)
    values = written = floats(output[layout.value])
    if job.claimed is not None:
        fill_values(rows, *priced(job.claimed, local, classes, factors), values := batch_array(rows.size, np.float64))
    prices, series = priced(job.shadow_price, local, classes, factors), job.class_series[classes]
    labels = [np.ascontiguousarray(comparable(output[key])) for key in layout.within_class]
    figures, by_class, found = tally_rows(rows, values, local, *prices, series, labels, is_float32, job.small, to_beat)
    tally = Tally(figures, _movers(layout, part, output, found, series, local))
    if job.claimed is not None:
        tally.misrounded, figures[SUMS.index("moved")], totals = tally_rounding(
            rows, written, values, local, len(classes)
        )
        by_class = np.column_stack([by_class, totals])
    if job.quantiles:
        expected = job.quantiles.beside(written, given, rows, local, classes)[1:]
        tally.astray = _astray(dict(zip(layout.quantile_names, expected)), output, rows)
    by_measure, columns = [by_class], [CLASS_SUMS.index("total"), CLASS_SUMS.index("magnitude")]
    for factor in () if factors is None else factors:
        by_measure.append(own := np.zeros_like(by_class))
        own[:, columns] = measure_sums(rows, values, local, factor, len(classes))
        if job.claimed is not None:
            own[:, -1] = measure_sums(rows, written, local, factor, len(classes))[:, 0]
    return by_measure, tally


def _astray(expected: dict[str, Floats], output: Batch, rows: RowColumns) -> int:
    count, before = 0, None
    for name, calibrated in expected.items():
        found = floats(output[name])
        lower, upper = (np.asarray(bound).astype(found.dtype) for bound in (rows.lower, rows.upper))
        is_right = (found == calibrated) & ((lower if before is None else before) <= found) & (found <= upper)
        count, before = count + len(found) - int(np.count_nonzero(is_right)), found
    return count


def _movers(
    layout: Layout,
    part: int,
    output: Batch,
    found: list[list[tuple[int, float, float, float]]],
    series: Ints,
    local: Ints,
) -> dict[str, list[Mover]]:
    places = [place for movers in found for place, *_ in movers]
    keys = dict(zip(places, row_keys(layout, output, np.array(places)))) if places else {}

    def mover(place: int, score: float, base: float, value: float) -> Mover:
        labels = (keys[place][layout.names[key]] for key in layout.within_class)
        return Mover(keys[place], score, base, value, (int(series[local[place]]), *labels), part)

    return {kind: [mover(*one) for one in some] for kind, some in zip(MOVER_KINDS, found) if some}


def _in_step(part: Part, written: Part, job: Reading, compared: list[str]) -> Iterator[tuple[Batch, Batch]]:
    layout, name = job.scanner.layout, part_name(part.table, part.number)
    copies = dict(zip(compared, compared)) | ({layout.base_name: layout.value} if job.output.base else {})
    wanted = [*layout.dimensions, layout.value, *copies, *layout.band, *layout.quantile_names]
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
        for key, band in moved_band(layout, given, floats(output[layout.value])).items():
            if not band.equals(output[key]):
                raise ReconcileError(f"In {name}, `{layout.name_of(key)}` has not moved with the value.")
        yield given, output
    if outputs.take(1) is not None:
        raise ReconcileError(f"{name} has more rows than its input.")


def _same(left: pa.Array, right: pa.Array) -> bool:
    if left.type == right.type and not pa.types.is_dictionary(left.type):
        is_float = pa.types.is_floating(left.type)  # bits are compared more quickly
        ours, theirs = (one.view(f"int{one.type.bit_width}") if is_float else one for one in (left, right))
        if ours.equals(theirs):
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
