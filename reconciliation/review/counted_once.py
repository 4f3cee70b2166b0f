"""No demand may stand in a table twice, as a subtotal or under a duplicate key."""

from reconciliation.compute.workers import Workers
from reconciliation.constraints.coverage import Coverage
from reconciliation.constraints.layout import Layout
from reconciliation.errors import Refusals
from reconciliation.passes.survey import Survey
from reconciliation.plan import Quantities
from reconciliation.review.duplicates import refuse_duplicates
from reconciliation.review.subtotals import check_subtotals
from reconciliation.tables.source import Source


def check_counted_once(
    file: Quantities, source: Source, layout: Layout, found: Survey, coverage: Coverage | None, workers: Workers
) -> list[str]:
    """Refuse subtotal rows and duplicate keys. Returns notes on what remains in doubt."""
    refusals, notes, spellings = Refusals(), [], coverage.spellings if coverage else {}
    with refusals.gathered():
        if file.subtotals == "refuse":
            notes = check_subtotals(found.clues.subtotals, layout, found.keys, found.totals)
    with refusals.gathered():
        refuse_duplicates(source, found, spellings, workers)
    refusals.refuse_if_any()
    return notes
