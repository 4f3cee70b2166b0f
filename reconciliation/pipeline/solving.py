"""The solve stage: it finds the answer, and writes the tables."""

import logging

from reconciliation.machine import release_memory
from reconciliation.output.validation.validator import Validator
from reconciliation.pipeline.answers import store_or_adopt, stored_answer
from reconciliation.pipeline.modelling import stored_for_solving, stored_model
from reconciliation.pipeline.sizes import make_room_or_refuse
from reconciliation.pipeline.work import Work
from reconciliation.pipeline.writing import write_tables
from reconciliation.release.report import summary
from reconciliation.solvers.passes.answer import Answer
from reconciliation.solvers.passes.solving import find_answer

log = logging.getLogger("reconciliation")


def solve_and_write(work: Work, reads_back: bool) -> Validator | None:
    """With `reads_back`, also give a validator that has read every part, unless some were written earlier."""
    run = work.run
    make_room_or_refuse(work)
    reviewed = stored_model(work)
    with run.timed("solve"):
        answer = stored_answer(run) or store_or_adopt(run, _solve(work))
    run.handover.prepared, run.handover.solver = None, answer.record
    release_memory()
    log.info(summary.solved(answer.record))
    with run.timed("write"):
        validator = write_tables(work, reviewed, answer, reads_back)
    release_memory()
    run.check_inputs()
    return validator


def _solve(work: Work) -> Answer:
    prepared = stored_for_solving(work)
    answer = find_answer(prepared, work.workspace, work.run.folder / "checkpoint.npz")
    return stored_model(work).form.finish(answer, prepared, work.workspace)
