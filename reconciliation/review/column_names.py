"""Ties go by the names of columns, and a name can hide what its column holds."""

from collections.abc import Iterator, Mapping

from reconciliation.data.layout import Layout
from reconciliation.plan import Plan
from reconciliation.remarks import Note, Refusal, Remark, ReviewWarning
from reconciliation.review.lookalikes import find_lookalikes
from reconciliation.review.samples import Samples
from reconciliation.review.unnamed_time import describe_unnamed_time


def check_column_names(plan: Plan, layouts: Mapping[str, Layout], samples: Samples) -> Iterator[Remark]:
    """Refuse names that would spoil a tie. Where the plan lists its ties, a finding is only a note."""
    remarks: dict[str, Remark] = {}  # by their text
    for tie in plan.asked_ties:
        if tie.by is not None or any(table not in layouts for table in tie.tables):
            continue
        first, second = (layouts[table] for table in tie.tables)
        for text, is_in_doubt in find_lookalikes(first, second, layouts.values(), samples):
            warning = ReviewWarning(kind="untied", tables=list(tie.tables), text=text)
            remarks[text] = warning if is_in_doubt else Refusal(text)
        for text in (*describe_unnamed_time(first, second, samples), *describe_unnamed_time(second, first, samples)):
            remarks[text] = Refusal(text)
    yield from remarks.values() if plan.agree is None else map(Note, remarks)
