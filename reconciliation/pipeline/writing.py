"""Writes a run's tables, and keeps a receipt for each part so that a resumed run writes only the rest."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor
from types import TracebackType
from typing import Self

from reconciliation.compute.workers import Pass
from reconciliation.data.partners import own_keys
from reconciliation.output.answers import Certificate
from reconciliation.output.validation.reading_back import PartTally, TableChecker, tally_part
from reconciliation.output.validation.validator import Validator
from reconciliation.output.write import TableWriter, write_part
from reconciliation.output.written import part_name
from reconciliation.pipeline.notes import Receipt, Receipts, stamps_of
from reconciliation.pipeline.runs import Run
from reconciliation.pipeline.work import Work
from reconciliation.release.files import MULTIPLIERS
from reconciliation.release.model_files import ReviewedModel
from reconciliation.review.collapsed_rows import collapsed_row_finders
from reconciliation.solvers.passes.answer import Answer
from reconciliation.sources.parts import Part
from reconciliation.storage import Location
from reconciliation.storage.documents import write_arrays

log = logging.getLogger("reconciliation")


def write_tables(work: Work, reviewed: ReviewedModel, answer: Answer, reads_back: bool) -> Validator | None:
    """Write the parts that are not there yet. If all of them were read back on the way, give their validator.

    Read at once, a part is still in memory however large the release, and the disk works while it is checked.
    """
    run, model, form, certificate = work.run, reviewed.model, reviewed.form, Certificate.of(answer)
    written = _valid_receipts(run)
    if written:
        log.info("Keeping %d parts that are already written.", len(written))
    # Parts that are validated in another order would give other last digits.
    validator = new_validator(run, reviewed, certificate) if reads_back and not written else None
    # The report reads the values again only where it cannot work them out.
    is_last_read = validator is not None and run.plan.follows_from_dual
    with _Bookkeeper(run, written) as bookkeeper:

        def merge(part: Part, result: tuple[str, PartTally | None]) -> None:
            digest, tallied = result
            if validator and tallied:
                validator.add(part, tallied)
            is_large = work.inputs.tables[part.table].rows > run.limits.page_cached_rows
            bookkeeper.add(part, digest, evicts=is_last_read and is_large)

        passes, checkers = [], validator.checkers() if validator else {}
        for name, values in answer.table_values(model).items():
            table, reader = work.inputs.tables[name], model.reader(name)
            schema = form.schema(table, reader.layout)
            writer = TableWriter(reader, values, form, schema, run.staging, run.class_cache, run.limits)
            jobs = writer, checkers.get(name)
            parts = [part for part in table.parts() if part_name(name, part.number) not in written]
            passes.append(Pass(f"Writing {name}", _write_and_read_back, jobs, parts, merge))
        work.workers.run(*passes)
    write_arrays(run.staging / MULTIPLIERS, certificate.to_arrays())
    return validator


def new_validator(run: Run, reviewed: ReviewedModel, certificate: Certificate) -> Validator:
    return Validator(reviewed.model, reviewed.form, certificate, run.staging, run.limits, collapsed_row_finders)


def _valid_receipts(run: Run) -> dict[str, Receipt]:
    """Give the receipts of the parts that have not been touched since they were written."""
    stamps, receipts = stamps_of(run.staging), run.recall("parts", Receipts) or Receipts()
    return {name: receipt for name, receipt in receipts.parts.items() if stamps.get(name) == receipt.stamp}


def _write_and_read_back(jobs: tuple[TableWriter, TableChecker | None], part: Part) -> tuple[str, PartTally | None]:
    writer, checker = jobs
    if checker is None:
        return write_part(writer, part), None
    part = part.with_loaded(own_keys(writer.reader.layout, checker.input_columns))
    digest = write_part(writer, part)
    return digest, tally_part(checker, (part, digest))


class _Bookkeeper:
    """Notes and flushes written parts in the background. Either can wait for the disk, which the workers must not."""

    def __init__(self, run: Run, receipts: dict[str, Receipt]) -> None:
        self._run, self._receipts = run, dict(receipts)
        self._noting, self._flushing, self._evicting = (ThreadPoolExecutor(1) for _ in range(3))
        self._last_note: Future[None] | None = None
        self._evictions: list[Future[None]] = []

    def add(self, part: Part, digest: str, evicts: bool) -> None:
        """A large release would push the inputs out of the page cache, unless it `evicts` its own parts."""
        name = part_name(part.table, part.number)
        file = self._run.staging / name
        entry = file.entry()
        self._receipts[name] = Receipt(stamp=entry.stamp if entry else None, digest=digest)
        if self._last_note:
            self._last_note.cancel()  # unless it has begun, the new one takes its place
        self._last_note = self._noting.submit(
            self._run.note, "parts", Receipts.model_construct(parts=dict(self._receipts))
        )
        self._flushing.submit(file.begin_flush)
        if evicts:
            self._evictions.append(self._evicting.submit(_evict, file))

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            if error is None:
                for eviction in self._evictions:
                    eviction.result()
        finally:
            self._evicting.shutdown(cancel_futures=True)
            self._flushing.shutdown(cancel_futures=True)
            self._noting.shutdown()
        if error is None and self._last_note:
            self._last_note.result()


def _evict(part: Location) -> None:
    try:
        part.evict()
    except OSError:
        part.delete()  # the disk reports a lost write only once, and the cache still reads as if all were well
        raise
