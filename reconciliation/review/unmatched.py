"""Keys that only one side of a tie has. Tying them would force them to zero."""

from collections.abc import Iterator

from reconciliation.errors import Refusals
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.sets import tie_blocks
from reconciliation.model.constraints.ties.untied import refuse_unmatched
from reconciliation.remarks import Refusal
from reconciliation.review.evidence import Evidence
from reconciliation.review.measures import check_measures_as_keys


def check_unmatched(evidence: Evidence) -> Iterator[Refusal]:
    """Refuse the keys that the plan does not allow for. If a measure among the keys explains them, say only that."""
    for tie, block in zip(evidence.ties, tie_blocks(evidence.blocks)):
        causes = list(check_measures_as_keys(evidence, tie))
        yield from causes or _check_keys(tie, block)


def _check_keys(tie: Tie, block: Block) -> Iterator[Refusal]:
    refusals = Refusals()
    refuse_unmatched(tie, block.untied, refusals)
    yield from map(Refusal, refusals.messages)
