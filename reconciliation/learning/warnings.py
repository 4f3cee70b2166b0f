"""Whether history is enough to learn from, and whether the actuals count what the teams forecast."""

from collections.abc import Mapping

from reconciliation.learning.errors import LEAST_SNAPSHOTS
from reconciliation.learning.findings import Findings, TableFindings
from reconciliation.learning.quantiles import LEAST_PERIODS
from reconciliation.model.constraints.blocks import FAR_APART
from reconciliation.review.evidence import Review
from reconciliation.text import counted, listed

_LEAST_MATCHED = 0.85
_ACCEPT = "If that will do for now, set `validation: {accept: [history]}`."
_NO_ACTUALS = "the plan names no `actuals`"


def check_learned_weights(findings: Findings, unscored: Mapping[str, str], review: Review) -> None:
    """`unscored` says why the actuals cannot be compared with a table."""
    tables, dates = findings.tables, findings.snapshots
    if findings.power is None:
        reason = f"it needs {LEAST_SNAPSHOTS} earlier snapshots with actuals, and has {len(dates) or 'none'}"
        if unscored.keys() == tables.keys():
            reason = "{} cannot be scored, since {}".format(*min(unscored.items()))
        text = f"`learned` has too little history: {reason if review.plan.actuals else _NO_ACTUALS}."
        review.warn("history", list(tables), f"{text} `square_root` takes its place. {_ACCEPT}")
        return
    review.notes.append(f"The weights are learned from {counted(len(dates), 'snapshot')}, {dates[0]} to {dates[-1]}.")
    for table, own in tables.items():
        if not own.periods:
            reason = unscored.get(table, "none of its periods has actuals yet")
            review.notes.append(f"{table} is taken to be as accurate as the other tables, for its volume: {reason}.")
        elif own.matched is not None and own.matched < _LEAST_MATCHED:
            text = (
                f"{1 - own.matched:.0%} of the actuals under the keys of {table} meet none of its rows, and `learned` "
                "takes them for demand that it missed. If they are out of scope, `exclude` them from the actuals."
            )
            review.warn("history", [table], text)
    if far := {table: ratio for table, own in tables.items() if (ratio := _far_ratio(own))}:
        text = (
            f"Past forecasts were far from the actuals in total ({listed(map(' '.join, far.items()))}), and `learned` "
            "corrects toward them. Check that the actuals are complete, and have the same unit and scope."
        )
        review.warn("history", list(far), text)


def _far_ratio(table: TableFindings) -> str | None:
    if table.runs_high is None:
        return "against no sales" if table.periods else None
    return None if 1 / FAR_APART < 1 + table.runs_high < FAR_APART else f"{1 + table.runs_high:.2f}×"


def check_guessed_quantiles(tables: list[str], unscored: Mapping[str, str], review: Review) -> None:
    too_few = f"fewer than {LEAST_PERIODS} of the periods once forecast have actuals yet"
    reasons = {unscored.get(table, too_few) if review.plan.actuals else _NO_ACTUALS for table in tables}
    if tables:
        text = (
            f"The quantiles of {listed(tables)} are a rule of thumb, and not calibrated: {'; '.join(sorted(reasons))}."
        )
        review.warn("history", tables, f"{text} {_ACCEPT}")
