"""The review of a solved plan: the warnings that take a solve, and whether warnings stop the release."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.model.model import Model
from reconciliation.output.validation.figures import Check
from reconciliation.output.validation.verdict import Verdict
from reconciliation.plan import Plan
from reconciliation.remarks import Remarks, ReviewWarning
from reconciliation.review.collapsed import check_collapsed
from reconciliation.review.implausible import check_implausible


def review_outcome(model: Model, verdict: Verdict, multipliers: Floats, earlier: Sequence[ReviewWarning]) -> Verdict:
    """Complete the verdict with all of the run's warnings. `earlier` are those from before the solve."""
    remarks = Remarks(model.plan.validation.accept)
    remarks.add(earlier)
    base, optimum = model.columns.by_measure(model.totals), model.columns.by_measure(verdict.optimum)
    with np.errstate(invalid="ignore", over="ignore"):  # a damaged value is for validation to report
        remarks.add(check_collapsed(model.plan, verdict, base, optimum))
        # Another warning of these kinds has named the cause already.
        if verdict.passed and not any(warning.kind in ("collapsed", "implausible") for warning in remarks.warnings):
            remarks.add(check_implausible(model, verdict.sets, verdict.optimum, multipliers))
    remarks.add(verdict.warnings)
    checks = [*verdict.checks, *warning_checks(model.plan, remarks.warnings)]
    return replace(verdict, checks=checks, warnings=remarks.warnings)


def warning_checks(plan: Plan, warnings: Sequence[ReviewWarning]) -> list[Check]:
    """Make a check of the warnings, if the plan does not publish with any."""
    if plan.validation.warnings == "publish":
        return []
    warnings = [warning for warning in warnings if warning.kind != "stand_in"]  # the plan has asked for those
    kinds = ", ".join(dict.fromkeys(warning.kind for warning in warnings))
    remedy = f"Mend the inputs or, if they are right, set `accept: [{kinds}]` under `validation`."
    detail = "\n".join(["", *(warning.text for warning in warnings), remedy])
    return [Check.of("warnings", "Warnings, with which this plan does not publish", len(warnings), 0, detail)]
