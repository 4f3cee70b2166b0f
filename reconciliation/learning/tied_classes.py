"""The classes that a plan's ties alone would give. Weights are worked out for these.

A cap on one SKU gives that SKU classes of its own. If those got weights of their own, the cap would move the plan even
while it has room.
"""

from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.data.classes import Classes
from reconciliation.data.laying_out import lay_out
from reconciliation.data.layout import Layout
from reconciliation.model.constraints.ties.sets import tie_needs
from reconciliation.model.prepared import Prepared


@dataclass(frozen=True, eq=False)
class TiedClasses:
    """Those of one table."""

    labels: list[str]  # the columns that tell them apart, beside their periods
    numbers: Ints  # for each of the model's classes, the tied class that it lies in
    examples: Ints  # for each tied class, one of the model's
    width: int  # how many columns they would have in B

    def summed(self, by_class: Floats | Flags) -> Floats:
        return sums(self.numbers, by_class, len(self.examples))


def tied_classes(prepared: Prepared) -> dict[str, TiedClasses]:
    plan, inputs = prepared.model.plan, prepared.inputs
    layouts = lay_out(plan, inputs.tables, inputs.lookups, list(tie_needs(plan)))
    return {name: _within_ties(table, layouts[name]) for name, table in prepared.model.tables.items()}


def tables_with_several_series(prepared: Prepared) -> list[str]:
    """List the tables in which a tied class holds more than one series."""
    tied = tied_classes(prepared)
    return [
        layout.table for layout in prepared.model.layouts if set(layout.series_columns) - set(tied[layout.table].labels)
    ]


def _within_ties(table: Classes, tied: Layout) -> TiedClasses:
    from_calendars = [column for join in tied.joins.calendars for column in join.columns]
    layout = table.layout
    # Of a swept table, these are the classes of its first margin.
    columns = [key for key in tied.class_columns if key in layout.class_columns and key not in layout.named_labels]
    labels = sorted(set(table.coverage.labels).intersection([*columns, *from_calendars]))
    numbers = examples = np.arange(table.keys.size, dtype=np.int32)
    if set(columns) != set(layout.class_columns):
        numbers, keys = table.keys.select(columns).distinct()
        examples = np.zeros(keys.size, np.int32)
        examples[numbers] = np.arange(len(numbers))
    classes = len(examples) + sum(margin.keys.size for margin in table.further)
    return TiedClasses(labels, numbers, examples, classes * len(tied.measures.names))
