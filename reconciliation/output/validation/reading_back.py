"""Reads one written part back beside its input, and measures it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Floats, Ints, sums
from reconciliation.compute.arrays._factors import measure_sums
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.keys import as_text
from reconciliation.data.distinct import comparable
from reconciliation.data.layout import Layout
from reconciliation.data.rows import floats
from reconciliation.data.scanner import row_keys
from reconciliation.errors import ReconcileError
from reconciliation.limits import Limits
from reconciliation.machine import release_memory
from reconciliation.model.rows import RowBatch, RowReader
from reconciliation.output.form import OutputForm
from reconciliation.output.step import Inspection, Inspector
from reconciliation.output.validation._validate import CLASS_SUMS, MOVER_KINDS, SUMS, tally_rows
from reconciliation.output.validation.tally import Mover, Tally
from reconciliation.output.written import part_name, written_part
from reconciliation.sources.parts import Batch, Part, Rebatched, length
from reconciliation.storage import Changed, Location
from reconciliation.storage.documents import content_digest


@dataclass(frozen=True, eq=False)
class TableChecker:
    """All that a worker needs to read one table back."""

    reader: RowReader
    prices: Floats  # by class and measure, from the stored multipliers
    form: OutputForm
    inspectors: Sequence[Inspector]
    release: Location
    small: float  # a base value below this makes no meaningful percentage
    class_series: Ints
    limits: Limits

    @property
    def input_columns(self) -> list[str]:
        return [*self.reader.columns, *self.form.input_columns(self.reader.layout)]


class ClassSums(NamedTuple):
    """Sums of some distinct classes, by name, in one of their table's measures."""

    measure: int
    classes: Ints
    by_name: Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class PartTally:
    tally: Tally
    class_sums: Sequence[ClassSums]
    margin_sums: Mapping[tuple[str, str], Floats]  # by name and measure of a further margin, as `measure_sums` has them
    digest: str
    stamp: str  # from before the part was read


def tally_part(checker: TableChecker, item: tuple[Part, str | None]) -> PartTally:
    """Measure one part. `item` is the input's part, and the digest of its output at the time that was written."""
    part, digest_when_written = item
    layout, tally, class_sums = checker.reader.layout, Tally(), list[ClassSums]()
    margin_sums: dict[tuple[str, str], Floats] = {}
    digest = stamp = ""
    try:
        output = written_part(layout.table, dict(layout.names), checker.release, part.number, checker.limits)
        stamp = output.pieces[0][0].entry.stamp
        digest = content_digest(checker.release / part_name(part.table, part.number))
        # Labels are copied through, so they need comparing only in a file that was touched since.
        for delivered, written in _in_step(checker, part, output, is_touched=digest != digest_when_written):
            # The written labels give the classes, and the input gives the numbers.
            batch = checker.reader.weighed(replace(checker.reader.scanner.classed(written), columns=delivered))
            inspection = _inspect(checker, part, batch, written, tally.scores_to_beat())
            tally.add(
                Tally(dict(inspection.figures), dict(inspection.samples), fingerprints=dict(inspection.fingerprints))
            )
            for measure in range(1 + len(batch.factors)):
                by_name = {name: by_measure[measure] for name, by_measure in inspection.class_sums.items()}
                class_sums.append(ClassSums(measure, batch.classes, by_name))
            _add_to_margins(margin_sums, layout, batch, inspection.by_row)
    except Changed:
        raise
    except ReconcileError as error:
        tally.faults.append(str(error))
    if layout.within_class:  # or else no two batches have a class in common
        class_sums = [_added(class_sums, measure) for measure in sorted({piece.measure for piece in class_sums})]
    if sum(len(piece.classes) for piece in class_sums) > checker.limits.unchecked_classes:
        release_memory()
    return PartTally(tally, class_sums, margin_sums, digest, stamp)


def _add_to_margins(
    margin_sums: dict[tuple[str, str], Floats], layout: Layout, batch: RowBatch, by_row: Mapping[str, Floats]
) -> None:
    """A part has rows in most classes of a further margin, so these sums are kept for all."""
    for margin, owner, size in zip(layout.further, batch.further, batch.further_sizes):
        for measure, factor in zip(margin.measures.names, [np.ones(len(owner)), *batch.factors]):
            for name, values in by_row.items():
                so_far = margin_sums.get((name, measure))
                margin_sums[name, measure] = measure_sums(batch.numbers, values, owner, factor, size, so_far)


def _added(of_batches: Sequence[ClassSums], measure: int) -> ClassSums:
    pieces = [piece for piece in of_batches if piece.measure == measure]
    classes = np.concatenate([piece.classes for piece in pieces])
    position, firsts = group([classes], len(classes))
    by_name = {
        name: sums(position, np.concatenate([piece.by_name[name] for piece in pieces]), len(firsts))
        for name in pieces[0].by_name
    }
    return ClassSums(measure, classes[firsts], by_name)


def _inspect(checker: TableChecker, part: Part, batch: RowBatch, written: Batch, scores_to_beat: Floats) -> Inspection:
    layout = checker.reader.layout
    optimum = floats(written[layout.value])
    for inspector in checker.inspectors:
        optimum = inspector.optimum(batch, optimum)
    series = checker.class_series[batch.classes]
    labels = [np.ascontiguousarray(comparable(written[key])) for key in layout.within_class]
    is_float32 = checker.form.proven_dtype == "float32"
    prices = batch.price_table(checker.prices)
    row_sums, by_class, top_rows = tally_rows(
        batch.numbers, optimum, batch.local, *prices, series, labels, is_float32, checker.small, scores_to_beat
    )
    figures, class_sums = dict(zip(SUMS, row_sums)), _in_all_measures(batch, optimum, by_class)
    by_row, fingerprints = {"total": optimum}, dict[str, int]()
    samples = _movers(checker, part, batch, written, top_rows)
    for inspector in checker.inspectors:
        try:
            inspection = inspector.inspect(batch, written, optimum)
        except ReconcileError as fault:
            raise ReconcileError(f"In {part_name(part.table, part.number)}, {fault}") from None
        figures.update(inspection.figures)
        class_sums.update(inspection.class_sums)
        by_row.update(inspection.by_row)
        fingerprints.update(inspection.fingerprints)
        samples.update(inspection.samples)
    return Inspection(figures, class_sums, by_row, fingerprints, samples)


def _in_all_measures(batch: RowBatch, optimum: Floats, by_class: Floats) -> dict[str, Floats]:
    """A further measure has only a total and a magnitude. The other sums count each row once, in its own."""
    class_sums = dict(zip(CLASS_SUMS, by_class.T[:, None]))
    for factor in batch.factors:
        totals, magnitudes = measure_sums(batch.numbers, optimum, batch.local, factor, len(batch.classes)).T
        further = dict.fromkeys(CLASS_SUMS, np.zeros(len(totals))) | {"total": totals, "magnitude": magnitudes}
        class_sums = {name: np.vstack([class_sums[name], further[name]]) for name in CLASS_SUMS}
    return class_sums


def _movers(
    checker: TableChecker,
    part: Part,
    batch: RowBatch,
    written: Batch,
    top_rows: list[list[tuple[int, float, float, float]]],
) -> dict[str, list[Mover]]:
    """Label the rows that the kernel has picked, for each kind of mover."""
    layout = checker.reader.layout
    rows = [row for of_kind in top_rows for row, *_ in of_kind]
    keys = dict(zip(rows, row_keys(layout, written, np.array(rows)))) if rows else {}
    movers: dict[str, list[Mover]] = {}
    for kind, of_kind in zip(MOVER_KINDS, top_rows):
        for row, score, base, value in of_kind:
            class_series = int(checker.class_series[batch.classes[batch.local[row]]])
            labels = (keys[row][layout.names[key]] for key in layout.within_class)
            movers.setdefault(kind, []).append(
                Mover(keys[row], score, base, value, (class_series, *labels), part.number)
            )
    return movers


def _in_step(checker: TableChecker, part: Part, output: Part, is_touched: bool) -> Iterator[tuple[Batch, Batch]]:
    """Give each batch of the input with the same rows of the output, once their copied columns are found equal."""
    layout, form, name = checker.reader.layout, checker.form, part_name(part.table, part.number)
    computed = [layout.value, *form.replaced_columns(layout), *form.added_columns(layout)]
    originals = {key: key for key in part.types if key not in computed} if is_touched else {}
    if form.keeps_base:
        originals[layout.base_name] = layout.value
    wanted = [*layout.dimensions, *computed, *originals]
    if lacking := [key for key in wanted if key not in output.types]:
        raise ReconcileError(f"{name} lacks the column `{lacking[0]}`.")
    outputs = Rebatched(output.batches(wanted))
    presence = [layout.presence_column] if layout.presence_column else []
    for delivered in checker.reader.scanner.batches(part, [*checker.input_columns, *originals.values(), *presence]):
        written = outputs.take(length(delivered))
        if written is None:
            raise ReconcileError(f"{name} has fewer rows than its input.")
        for copy, original in originals.items():
            if not _are_equal(written[copy], delivered[original]):
                raise ReconcileError(f"In {name}, `{layout.name_of(copy)}` differs from the input.")
        yield delivered, written | {key: delivered[key] for key in presence}
    if outputs.take(1) is not None:
        raise ReconcileError(f"{name} has more rows than its input.")


def _are_equal(left: pa.Array, right: pa.Array) -> bool:
    if left.type == right.type and not pa.types.is_dictionary(left.type):
        bits = f"int{left.type.bit_width}" if pa.types.is_floating(left.type) else None  # which compare more quickly
        if left.view(bits).equals(right.view(bits)) if bits else left.equals(right):
            return True
    return pa.types.is_nested(left.type) or as_text(left).equals(as_text(right))
