"""Ties go by the names of columns, and a name can hide what its column holds."""

from collections.abc import Mapping

from reconciliation.data.layout import Layout
from reconciliation.review.evidence import Review
from reconciliation.review.lookalikes import find_lookalikes
from reconciliation.review.samples import Samples
from reconciliation.review.unnamed_time import find_unnamed_time


def check_column_names(layouts: Mapping[str, Layout], samples: Samples, review: Review) -> None:
    """Where the plan lists its ties, a finding is only a note."""
    pairs = (tie.tables for tie in review.plan.asked_ties if tie.by is None)
    messages: list[str] = []
    for first, second in (map(layouts.__getitem__, pair) for pair in pairs if set(pair) <= set(layouts)):
        messages += find_lookalikes(first, second, samples)
        messages += [*find_unnamed_time(first, second, samples), *find_unnamed_time(second, first, samples)]
    for message in dict.fromkeys(messages):
        (review.refusals.add if review.plan.agree is None else review.notes.append)(message)
