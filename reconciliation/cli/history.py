"""Defines `backtest` and `tune`, the commands over past snapshots. Their docstrings are their help."""

import os
from collections.abc import Callable
from enum import StrEnum
from typing import Annotated

from typer import Context, Option

from reconciliation.cli.running import Out, PlanPath
from reconciliation.cli.terminal import parse_date
from reconciliation.errors import Refused
from reconciliation.storage import locate

Snapshots = Annotated[list[str] | None, Option(metavar="DATE", help="Repeat it for several. By default, all.")]
From = Annotated[str | None, Option("--from", metavar="DATE", help="The earliest snapshot to use.")]
To = Annotated[str | None, Option("--to", metavar="DATE", help="The latest snapshot to use.")]


class Metric(StrEnum):
    """The errors that tuning can lower."""

    wape = "wape"
    mape = "mape"
    rmse = "rmse"


def backtest(
    context: Context,
    plan: PlanPath,
    out: Out,
    snapshot: Snapshots = None,
    weights: Annotated[str | None, Option(metavar="FILE", help="Named sets of weights to compare.")] = None,
    keep_rows: Annotated[bool, Option("--keep-rows", help="Also store each result as a trial release.")] = False,
    start: From = None,
    end: To = None,
) -> None:
    """Score base and reconciled forecasts of past snapshots against the actuals."""
    from reconciliation.backtests.backtest import backtest
    from reconciliation.plan import load_plan

    parsed = [parse_date(text, "--snapshot") for text in snapshot or []]
    dates = [date for date in parsed if date is not None]
    loaded_plan = load_plan(plan)
    first_date = parse_date(start, "--from")
    last_date = parse_date(end, "--to")
    backtest(loaded_plan, out, dates or None, weights, keep_rows, first_date, last_date, context.obj)


def tune(
    context: Context,
    plan: PlanPath,
    out: Out,
    metric: Annotated[Metric, Option(help="The error to lower.")] = Metric.wape,
    weightings: Annotated[bool, Option(help="Try every weighting, and not only the plan's.")] = True,
    candidates: Annotated[int, Option(min=1, help="How many sets of importance to try for each weighting.")] = 100,
    judged: Annotated[
        int | None, Option(min=1, help="How many of the last snapshots judge. By default, a third.")
    ] = None,
    start: From = None,
    end: To = None,
) -> None:
    """Search for better weights, and write DIR/tuned.yaml and DIR/tuning.html."""
    from reconciliation.backtests.tune import tune
    from reconciliation.plan import load_plan

    tuned_plan = locate(out) / "tuned.yaml"
    if os.path.realpath(locate(plan).url) == os.path.realpath(tuned_plan.url):
        raise Refused(f"Tuning would overwrite {plan}, the plan that it starts from. Choose another --out.")
    loaded_plan = load_plan(plan)
    first_date = parse_date(start, "--from")
    last_date = parse_date(end, "--to")
    tune(loaded_plan, out, metric.value, weightings, candidates, judged, first_date, last_date, context.obj)


COMMANDS: list[Callable[..., None]] = [backtest, tune]
