"""Ties go by the names of columns, and a name can hide what its column holds."""

from collections.abc import Iterator, Mapping

from reconciliation.data.layout import Layout
from reconciliation.plan import Plan
from reconciliation.remarks import Note, Refusal, Remark
from reconciliation.review.lookalikes import describe_lookalikes
from reconciliation.review.samples import Samples
from reconciliation.review.unnamed_time import describe_unnamed_time


def check_column_names(plan: Plan, layouts: Mapping[str, Layout], samples: Samples) -> Iterator[Remark]:
    """Refuse names that would spoil a tie. Where the plan lists its ties, a finding is only a note."""
    findings: list[str] = []
    for tie in plan.asked_ties:
        if tie.by is not None or any(table not in layouts for table in tie.tables):
            continue
        first, second = (layouts[table] for table in tie.tables)
        findings += describe_lookalikes(first, second, layouts.values(), samples)
        findings += describe_unnamed_time(first, second, samples)
        findings += describe_unnamed_time(second, first, samples)
    for finding in dict.fromkeys(findings):
        yield Refusal(finding) if plan.agree is None else Note(finding)
