"""Commands that lead from files to a release."""

import sys
import tempfile
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option, prompt

from reconciliation.cli.terminal import parse_date, say
from reconciliation.errors import NoResult, Refused
from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.text import counted, fold, shown

if TYPE_CHECKING:
    from reconciliation.pipeline.runs import Run

PlanPath = Annotated[str, Argument(metavar="PLAN", help="The plan file, local or on S3.")]
Out = Annotated[str, Option(metavar="DIR", help="The output folder, local or on S3.")]
Snapshot = Annotated[str | None, Option(metavar="DATE", help="By default, the newest complete snapshot.")]
Trial = Annotated[bool, Option("--trial", help="Store the release, but leave latest.json as it is.")]
Name = Annotated[
    str | None,
    Option("--name", metavar="NAME", help="A name for the release, such as `upside`."),
]
RunFolder = Annotated[str, Argument(metavar="RUN", help="The run folder that `start` printed.")]


def run(
    context: Context, plan: PlanPath, out: Out, snapshot: Snapshot = None, trial: Trial = False, name: Name = None
) -> None:
    """Pull, build the constraints, solve, validate and publish."""
    from reconciliation.pipeline.runs import open_run
    from reconciliation.pipeline.stages import run_all
    from reconciliation.plan import load_plan

    opened = open_run(load_plan(plan), out, parse_date(snapshot, "--snapshot"), limits=context.obj)
    say(f"Reconciling {opened.plan.name}" + (f", snapshot {opened.snapshot}" if opened.snapshot else ""))
    run_all(opened, trial, name)
    _warn_of_newer_snapshot(opened, snapshot)


def _warn_of_newer_snapshot(opened: "Run", named: str | None) -> None:
    """Say last, where it is seen, that a newer snapshot was passed over. That is no part of the release."""
    from reconciliation.sources.delivery import passed_over

    warning = None if named else passed_over(opened.plan, opened.snapshot)
    if warning:
        say(f"\nWarning: {warning}", sys.stderr)


def check(context: Context, plan: PlanPath, snapshot: Snapshot = None) -> None:
    """Read and check the inputs and show the ties, without solving."""
    check_plan(plan, snapshot, context.obj)


def check_plan(plan: str, snapshot: str | None = None, limits: Limits = DEFAULT_LIMITS) -> None:
    from reconciliation.pipeline.modelling import build_model
    from reconciliation.pipeline.runs import open_run
    from reconciliation.pipeline.work import Work
    from reconciliation.plan import load_plan
    from reconciliation.release.report import summary
    from reconciliation.review.outcome import warning_checks
    from reconciliation.storage.copies import local_copies

    with tempfile.TemporaryDirectory() as scratch, local_copies():
        opened = open_run(load_plan(plan), scratch, parse_date(snapshot, "--snapshot"), limits=limits)
        work = Work.on(opened)
        for table in opened.plan.tables:
            say(summary.pulled(work.inputs.tables[table], opened.stand_ins.get(table)))
        reviewed, _ = build_model(work)
        say(summary.problem(reviewed))
    checks = warning_checks(opened.plan, reviewed.warnings)
    if not all(check.passed for check in checks):
        raise NoResult(summary.failure(checks, ""))
    warned = f", with {counted(len(reviewed.warnings), 'warning')}" if reviewed.warnings else ""
    say(f"\nThe inputs are ready to reconcile{warned}.")
    _warn_of_newer_snapshot(opened, snapshot)


def init(
    context: Context,
    files: Annotated[list[str], Argument(help="One file or folder for each table.")],
    out: Annotated[str, Option(metavar="PLAN", help="Where to write the plan.")] = "plan.yaml",
    value: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A forecast column, where there are several.")
    ] = None,
) -> None:
    """Write a first, commented plan from the teams' files, and check it."""
    from reconciliation.cli.init.drafting import draft_plan
    from reconciliation.storage import locate

    if locate(out).exists():
        raise Refused(f"{out} exists already. Move it, or name another file with --out.")
    locate(out).write(draft_plan(files, out, value or [], _ask_for_value if sys.stdin.isatty() else None).encode())
    say(f"Wrote {out}. Read it, and correct any wrong guess there. This is what `reconcile check {out}` finds:\n")
    check_plan(out, limits=context.obj)


def _ask_for_value(table: str, candidates: list[str]) -> str:
    say(f"Which column of {shown(table)} is the forecast?")
    by_number = {str(number): name for number, name in enumerate(candidates, 1)}
    for number, name in by_number.items():
        say(f"  {number}. {shown(name)}")
    answers = by_number | {fold(name): name for name in candidates}
    while (answer := fold(prompt("Its number or name"))) not in answers:
        say("That is none of them.")
    return answers[answer]


def sample(
    folder: Annotated[str, Argument(metavar="DIR")],
    rows: Annotated[int, Option(min=1, help="Rows in a snapshot, at least.")] = 100_000,
    snapshots: Annotated[int, Option(min=1, max=520, help="Snapshots, a week apart.")] = 1,
    seed: Annotated[int, Option(min=0)] = 0,
    last_snapshot: Annotated[str | None, Option(metavar="DATE", help="By default, the latest Monday.")] = None,
    actuals: Annotated[bool, Option(help="Also write made-up sales.")] = True,
) -> None:
    """Write five teams' made-up forecasts, actuals and a plan."""
    from reconciliation.cli.sample import write_sample

    plan = write_sample(folder, rows, snapshots, seed, parse_date(last_snapshot, "--last-snapshot"), actuals)
    say(f"Wrote the sample. Its plan is {plan}")


def start(plan: PlanPath, out: Out, snapshot: Snapshot = None) -> None:
    """Open a run for the stage commands, and print its folder."""
    from reconciliation.pipeline.runs import open_run
    from reconciliation.plan import load_plan

    opened = open_run(load_plan(plan), out, parse_date(snapshot, "--snapshot"))
    say(opened.folder.url)
    _warn_of_newer_snapshot(opened, snapshot)


def pull(
    context: Context, run: RunFolder, table: Annotated[list[str] | None, Option(help="By default, all.")] = None
) -> None:
    """Stage 1: check each table's files and columns, and pin them."""
    from reconciliation.pipeline import runs, stages

    stages.pull_tables(runs.Run.at(run, context.obj), table)


def constraints(context: Context, run: RunFolder) -> None:
    """Stage 2: check every row, derive the ties and store A."""
    from reconciliation.pipeline import runs, stages

    stages.constraints(runs.Run.at(run, context.obj))


def solve(
    context: Context,
    run: RunFolder,
    validate: Annotated[
        bool | None,
        Option(help="Also validate each part as it is written, so that stage 4 reads none. By default, only on S3."),
    ] = None,
) -> None:
    """Stage 3: solve, and write the reconciled tables."""
    from reconciliation.pipeline import runs, stages

    opened = runs.Run.at(run, context.obj)
    if opened.is_remote if validate is None else validate:
        say("Solving, and validating each part as it is written.")
        stages.solve_and_validate(opened)
    else:
        stages.solve(opened)


def validate(context: Context, run: RunFolder) -> None:
    """Stage 4: check the written tables, and write the report."""
    from reconciliation.pipeline import runs, stages

    stages.validate(runs.Run.at(run, context.obj))


def publish(context: Context, run: RunFolder, trial: Trial = False, name: Name = None) -> None:
    """Stage 5: store the release and move latest.json."""
    from reconciliation.pipeline import runs, stages

    stages.publish(runs.Run.at(run, context.obj), trial, name)


COMMANDS: list[Callable[..., None]] = [run, check, init, sample, start, pull, constraints, solve, validate, publish]
