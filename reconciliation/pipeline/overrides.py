"""Checks a run's overrides before a machine is started for it."""

from reconciliation.compute.workers import Workers
from reconciliation.data.inputs import Inputs
from reconciliation.pipeline.pulling import pull_input
from reconciliation.pipeline.runs import Run
from reconciliation.plan.inputs import ACTUALS_INPUT, input_files
from reconciliation.review.overrides import refuse_mistaken_overrides


def check_overrides(run: Run) -> None:
    workers = Workers(run.plan.compute.threads, run.limits)
    pinned = {name: pull_input(run, name, workers) for name in input_files(run.plan) if name != ACTUALS_INPUT}
    refuse_mistaken_overrides(run.plan, run.snapshot, Inputs.of(run.plan, pinned), workers)
