"""No demand may stand in a table twice, as a subtotal or under a duplicate key."""

from reconciliation.compute.workers import Workers
from reconciliation.data.checks.duplicates import refuse_duplicates
from reconciliation.data.checks.subtotals import check_subtotals
from reconciliation.data.coverage import Coverage
from reconciliation.data.layout import Layout
from reconciliation.data.survey import Survey
from reconciliation.errors import Refusals
from reconciliation.plan import Quantities
from reconciliation.sources.parts import PinnedTable


def check_counted_once(
    file: Quantities, source: PinnedTable, layout: Layout, found: Survey, coverage: Coverage | None, workers: Workers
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
