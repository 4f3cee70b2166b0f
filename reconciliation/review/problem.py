"""Every check of the derived ties that needs no solve, and what the survey gathers for the review."""

from collections.abc import Callable, Iterator

from reconciliation.data.actuals.reading import Review
from reconciliation.data.gathering import GathererKind
from reconciliation.remarks import Remark
from reconciliation.review.aggregates import check_actuals_for_aggregates, check_aggregates
from reconciliation.review.alternative_search import AlternativeFinder
from reconciliation.review.alternatives import check_actuals_for_alternatives, check_alternatives
from reconciliation.review.evidence import Evidence
from reconciliation.review.far_bounds import FarBoundsFinder, check_far_bounds
from reconciliation.review.gaps import check_gaps
from reconciliation.review.interval_ends import check_actuals_for_interval_ends, check_interval_ends
from reconciliation.review.label_samples import LabelSampler
from reconciliation.review.misread_periods import check_misread_periods
from reconciliation.review.negative_lines import NegativeLineFinder, check_negative_lines
from reconciliation.review.periods import check_periods
from reconciliation.review.sibling_search import SiblingFinder
from reconciliation.review.totals import check_totals
from reconciliation.review.unmatched import check_ties_for_unmatched
from reconciliation.review.unsettled_shares import check_unsettled_shares
from reconciliation.review.untied import check_untied

GATHERERS: list[GathererKind] = [LabelSampler, AlternativeFinder, SiblingFinder, FarBoundsFinder, NegativeLineFinder]

# A planner reads their remarks in this order.
CHECKS: list[Callable[[Evidence], Iterator[Remark]]] = [
    check_aggregates,
    check_alternatives,
    check_periods,
    check_misread_periods,
    check_interval_ends,
    check_ties_for_unmatched,
    check_totals,
    check_untied,
    check_unsettled_shares,
    check_gaps,
    check_far_bounds,
    check_negative_lines,
]

# The actuals get those of the checks that need no tie. Their gaps are found where they are counted.
ACTUALS_REVIEW = Review(
    gatherers=[AlternativeFinder, SiblingFinder],
    checks=[check_actuals_for_aggregates, check_actuals_for_alternatives],
    period_checks=[check_actuals_for_interval_ends],
)


def review_problem(evidence: Evidence) -> Iterator[Remark]:
    for check in CHECKS:
        yield from check(evidence)
