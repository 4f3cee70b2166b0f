"""Whether history is enough to learn from, and whether the actuals count what the teams forecast."""

from collections.abc import Iterator, Mapping

from reconciliation.learning.errors import LEAST_SNAPSHOTS
from reconciliation.learning.findings import Findings, TableFindings
from reconciliation.learning.quantiles import LEAST_PERIODS
from reconciliation.model.constraints.blocks import FAR_APART
from reconciliation.plan import Plan
from reconciliation.remarks import Note, Remark, ReviewWarning
from reconciliation.text import counted, listed

_LEAST_MATCHED = 0.85
_ACCEPT = "If that will do for now, set `validation: {accept: [history]}`."
_NO_ACTUALS = "the plan names no `actuals`"


def check_learned_weights(plan: Plan, findings: Findings, unscored: Mapping[str, str]) -> Iterator[Remark]:
    """Say what the weights rest on. `unscored` has the reason why the actuals cannot be compared with a table."""
    tables, dates = findings.tables, findings.snapshots
    if findings.power is None:
        reason = _why_too_little(plan, findings, unscored)
        yield _warning(
            list(tables), f"`learned` has too little history: {reason}. `square_root` takes its place. {_ACCEPT}"
        )
        return
    source = f"The weights are learned from {counted(len(dates), 'snapshot')}, {dates[0]} to {dates[-1]}."
    yield Note(f"{source} {findings.belief_in_words()}")
    if plan.smoothed_tables:
        yield Note("The past was replayed without `smooth`. `reconcile backtest` gives the errors with it.")
    for name, table in tables.items():
        if not table.periods:
            reason = unscored.get(name, "none of its periods has actuals yet")
            yield Note(f"{name} is taken to be as accurate as the other tables, for its volume: {reason}.")
        elif table.matched is not None and table.matched < _LEAST_MATCHED:
            yield _warning(
                [name],
                f"{1 - table.matched:.0%} of the actuals under the keys of {name} meet none of its rows, and `learned` "
                "takes them for demand that it missed. If they are out of scope, `exclude` them from the actuals.",
            )
    far = [name for name, table in tables.items() if _is_far_from_actuals(table)]
    if far:
        ratios = listed(f"{name} {_ratio_in_words(tables[name])}" for name in far)
        yield _warning(
            far,
            f"Past forecasts were far from the actuals in total ({ratios}), and `learned` "
            "corrects toward them. Check that the actuals are complete, and have the same unit and scope.",
        )


def _why_too_little(plan: Plan, findings: Findings, unscored: Mapping[str, str]) -> str:
    if not plan.actuals:
        return _NO_ACTUALS
    if unscored.keys() == findings.tables.keys():
        table = min(unscored)
        return f"{table} cannot be scored, since {unscored[table]}"
    return f"it needs {LEAST_SNAPSHOTS} earlier snapshots with actuals, and has {len(findings.snapshots) or 'none'}"


def _is_far_from_actuals(table: TableFindings) -> bool:
    if table.runs_high is None:
        return bool(table.periods)
    return not 1 / FAR_APART < 1 + table.runs_high < FAR_APART


def _ratio_in_words(table: TableFindings) -> str:
    return "against no sales" if table.runs_high is None else f"{1 + table.runs_high:.2f}×"


def check_guessed_quantiles(
    plan: Plan, uncalibrated: list[str], with_band: list[str], unscored: Mapping[str, str]
) -> Iterator[Remark]:
    """Speak of the tables whose quantiles had no outcomes to be calibrated on."""
    if from_band := [table for table in uncalibrated if table in with_band]:
        yield Note(f"The quantiles of {listed(from_band)} follow the team's `band`, with no history to check it on.")
    tables = [table for table in uncalibrated if table not in with_band]
    if not tables:
        return
    too_few = f"fewer than {LEAST_PERIODS} of the periods once forecast have actuals yet"
    reasons = sorted({unscored.get(table, too_few) for table in tables}) if plan.actuals else [_NO_ACTUALS]
    finding = f"The quantiles of {listed(tables)} are a rule of thumb, and not calibrated: {'; '.join(reasons)}."
    yield _warning(tables, f"{finding} {_ACCEPT}")


def _warning(tables: list[str], text: str) -> ReviewWarning:
    return ReviewWarning(kind="history", tables=tables, text=text)
