"""Warns when the actuals keep labels that a table leaves out with `exclude` or `only`."""

from collections.abc import Collection, Iterator

import numpy as np

from reconciliation.compute.arrays.keys import Coded
from reconciliation.data.distinct import labels_of
from reconciliation.data.inputs import Inputs, Workspace
from reconciliation.data.measures import tables_like_actuals
from reconciliation.plan import GRAINS, Plan
from reconciliation.plan.inputs import ACTUALS
from reconciliation.remarks import ReviewWarning
from reconciliation.sources.filters import RowFilter
from reconciliation.sources.parts import PinnedTable
from reconciliation.text import listed, shown


def check_filters(
    plan: Plan, inputs: Inputs, actuals: PinnedTable, told_apart: Collection[str], workspace: Workspace
) -> Iterator[ReviewWarning]:
    """Where the sales are not summed by a column, they include the labels that a table leaves out of it."""
    for table in tables_like_actuals(plan):
        row_filter = inputs.tables[table].filter
        for key in (key for key in row_filter.columns if key in actuals.names and key not in (*told_apart, *GRAINS)):
            labels = labels_of(actuals, key, workspace.workers)
            of_key = RowFilter(
                **{setting: {key: named} for setting, column, named in row_filter.conditions() if column == key}
            )
            is_kept = of_key.kept_rows({key: Coded(np.arange(len(labels)), labels)}, len(labels))
            if not is_kept.all():
                left_out = listed(map(shown, labels.filter(~is_kept).to_pylist()), 3)
                text = (
                    f"{table} leaves out `{actuals.names[key]}` {left_out}, but the sales so far include that. Give "
                    f"the actuals the same {row_filter.in_words()}."
                )
                yield ReviewWarning(kind="totals_apart", tables=[ACTUALS, table], text=text)
