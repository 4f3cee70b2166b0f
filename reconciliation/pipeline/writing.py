"""Writes a run's tables, and keeps a receipt for each part so that a resumed run writes only the rest."""

import logging
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

from reconciliation.compute.workers import Pass, Workers
from reconciliation.constraints.model import Constraints
from reconciliation.passes.scanner import Scanner
from reconciliation.passes.write import Writing, write_part
from reconciliation.pipeline.notes import Receipt, Receipts, stamps_of
from reconciliation.pipeline.runs import Run
from reconciliation.pipeline.solving import Answer
from reconciliation.release.files import MULTIPLIERS
from reconciliation.storage.documents import write_arrays
from reconciliation.tables.source import Part, Source
from reconciliation.tables.written import part_name

log = logging.getLogger("reconciliation")


def write_tables(
    run: Run, problem: Constraints, sources: Mapping[str, Source], answer: Answer, workers: Workers
) -> None:
    stamps, earlier = stamps_of(run.staging), run.recall("parts", Receipts) or Receipts()
    receipts = Receipts(parts={name: one for name, one in earlier.parts.items() if stamps.get(name) == one.stamp})
    if receipts.parts:
        log.info("Keeping %d parts that are already written.", len(receipts.parts))
    background = ThreadPoolExecutor(1)  # the disk works while the cores write

    def record(item: tuple[Part, object], digest: str) -> None:
        name = part_name(item[0].table, item[0].number)
        entry = (run.staging / name).entry()
        receipts.parts[name] = Receipt(stamp=entry.stamp if entry else None, digest=digest)
        run.note("parts", receipts)
        background.submit((run.staging / name).begin_flush)

    passes, shadow_price = [], answer.dual.shadow_price / problem.importance
    for table, classes in problem.slices.items():
        parts = [part for part in sources[table].parts() if part_name(table, part.number) not in receipts.parts]
        job = Writing(Scanner.of(problem, table), shadow_price[classes], run.plan.output, run.staging, run.class_cache)
        passes.append(Pass(f"Writing {table}", write_part, job, answer.with_values(parts), record))
    try:
        workers.run(*passes)
    finally:
        background.shutdown(cancel_futures=True)
    write_arrays(run.staging / MULTIPLIERS, answer.dual.to_arrays())
