"""Writes a run's tables, and keeps a receipt for each part so that a resumed run writes only the rest."""

import logging
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor

from reconciliation.compute.workers import Pass, Workers
from reconciliation.data.scanner import Scanner
from reconciliation.model.model import Constraints
from reconciliation.output.answers import Answer
from reconciliation.output.quantiles import Quantiles
from reconciliation.output.validation.proof import Validation
from reconciliation.output.validation.tally import PartTally, Reading, tally_part
from reconciliation.output.whole_units.rows import Rounding
from reconciliation.output.write import Given, Writing, output_schema, write_part
from reconciliation.output.written import part_name
from reconciliation.pipeline.notes import Receipt, Receipts, stamps_of
from reconciliation.pipeline.runs import Run
from reconciliation.release.files import MULTIPLIERS
from reconciliation.sources.parts import Part, PinnedTable
from reconciliation.storage import Location
from reconciliation.storage.documents import write_arrays

log = logging.getLogger("reconciliation")
# A large release would push the inputs out of the page cache, and a virtual machine is slow to touch fresh memory.
_EVICTED_FROM_ROWS = 2**24


def write_tables(
    run: Run, problem: Constraints, sources: Mapping[str, PinnedTable], answer: Answer, workers: Workers
) -> Validation | None:
    """Returns the validation of all parts, if it was done on the way."""
    stamps, earlier = stamps_of(run.staging), run.recall("parts", Receipts) or Receipts()
    receipts = Receipts(parts={name: one for name, one in earlier.parts.items() if stamps.get(name) == one.stamp})
    if receipts.parts:
        log.info("Keeping %d parts that are already written.", len(receipts.parts))
    # Parts that are validated in another order would give other last digits.
    reads_back = (run.handover.will_validate or run.out.is_remote) and not receipts.parts
    validation = Validation(problem, run.snapshot, answer.claim, run.staging) if reads_back else None
    # The disk works while the cores write. Replacing the note can wait for it, and must not hold up the merge.
    flushing, evicting, noting = (ThreadPoolExecutor(1) for _ in range(3))
    notes: list[Future[None]] = []
    evictions: list[Future[None]] = []
    is_last_read = reads_back and run.plan.follows_from_dual

    def record(item: tuple[Part, object], result: tuple[str, PartTally | None]) -> None:
        name, (digest, found) = part_name(item[0].table, item[0].number), result
        if validation and found:
            validation.add(item[0], found)
        entry = (run.staging / name).entry()
        receipts.parts[name] = Receipt(stamp=entry.stamp if entry else None, digest=digest)
        if notes:
            notes.pop().cancel()  # unless it has begun, this one takes its place
        notes.append(noting.submit(run.note, "parts", Receipts.model_construct(parts=dict(receipts.parts))))
        flushing.submit((run.staging / name).begin_flush)
        if is_last_read and sources[item[0].table].rows > _EVICTED_FROM_ROWS:
            evictions.append(evicting.submit(_evict, run.staging / name))

    passes, shadow_price = [], problem.row_prices(answer.claim.dual.shadow_price)
    for table in problem.slices:
        parts = [part for part in sources[table].parts() if part_name(table, part.number) not in receipts.parts]
        schema = output_schema(sources[table], problem.layouts[table], run.plan.output)
        rounding = Rounding.of(problem, table, shadow_price, run.class_cache) if run.plan.output.whole_units else None
        prices = problem.of_table(table, shadow_price)
        scanner, quantiles = Scanner.of(problem, table), Quantiles.of(problem, table)
        job = Writing(scanner, prices, schema, run.staging, run.class_cache, rounding, quantiles)
        jobs = job, validation.reading(table) if validation else None
        passes.append(Pass(f"Writing {table}", _write_and_read_back, jobs, answer.with_given(parts), record))
    try:
        workers.run(*passes)
        for eviction in evictions:
            eviction.result()
    finally:
        evicting.shutdown(cancel_futures=True)
        flushing.shutdown(cancel_futures=True)
        noting.shutdown()
    for last in notes:
        last.result()
    write_arrays(run.staging / MULTIPLIERS, answer.claim.to_arrays())
    return validation


def _evict(part: Location) -> None:
    try:
        part.evict()
    except OSError:
        part.delete()  # the disk reports a lost write only once, and the cache still reads as if all were well
        raise


def _write_and_read_back(
    jobs: tuple[Writing, Reading | None], item: tuple[Part, Given]
) -> tuple[str, PartTally | None]:
    """Read at once, a part is still in memory however large the release, and the disk works while it is checked."""
    (writing, reading), (part, given) = jobs, item
    if reading is None:
        return write_part(writing, item), None
    part = part.holding(writing.scanner.layout.number_columns)
    digest = write_part(writing, (part, given))
    return digest, tally_part(reading, (part, digest))
