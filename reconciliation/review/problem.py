"""Every check of the derived ties that needs no solve."""

from collections.abc import Mapping

from reconciliation.compute.arrays import Flags
from reconciliation.data.gathering import GathererKind
from reconciliation.model.constraints.ties.sets import tie_blocks
from reconciliation.model.constraints.ties.untied import refuse_unmatched
from reconciliation.review.aggregates import check_aggregates
from reconciliation.review.alternatives import check_alternatives
from reconciliation.review.clues import ClueFinder
from reconciliation.review.evidence import Evidence, Review
from reconciliation.review.gaps import check_gaps
from reconciliation.review.measures import refuse_measures_as_keys
from reconciliation.review.periods import check_periods
from reconciliation.review.totals import check_totals
from reconciliation.review.untied import check_untied

GATHERERS: list[GathererKind] = [ClueFinder]


def review_problem(evidence: Evidence, spread: Mapping[str, Flags], review: Review) -> None:
    check_aggregates(evidence, review)
    check_alternatives(evidence, review)
    check_periods(evidence, review)
    for tie, block in zip(evidence.ties, tie_blocks(evidence.blocks)):
        if not refuse_measures_as_keys(evidence, tie, review):
            refuse_unmatched(tie, block.untied, review.refusals)
    check_totals(evidence, spread, review)
    check_untied(evidence, review)
    check_gaps(evidence, review)
