"""Keys that only one side of a tie has. Tying them would force them to zero."""

from collections.abc import Iterator

from reconciliation.model.constraints.ties.sets import tie_blocks
from reconciliation.model.constraints.ties.untied import check_unmatched
from reconciliation.remarks import Refusal
from reconciliation.review.evidence import Evidence
from reconciliation.review.measures import check_measures_as_keys


def check_ties_for_unmatched(evidence: Evidence) -> Iterator[Refusal]:
    """Refuse the keys that the plan does not allow for. If a measure among the keys explains them, say only that."""
    for tie, block in zip(evidence.ties, tie_blocks(evidence.blocks)):
        causes = list(check_measures_as_keys(evidence, tie))
        yield from causes or check_unmatched(tie, block.untied)
