"""A model together with its rows and their summaries: what it takes to solve it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from reconciliation.compute.arrays import Ints
from reconciliation.compute.workers import Pass
from reconciliation.data.inputs import Inputs, Workspace
from reconciliation.data.summary import Summariser, Summary
from reconciliation.model.model import Model
from reconciliation.model.objective.adjustment import Adjustment
from reconciliation.model.rows import RowReader
from reconciliation.sources.parts import Part, PinnedTable
from reconciliation.storage import Location


@dataclass(frozen=True, eq=False)
class Prepared:
    model: Model
    inputs: Inputs
    summaries: Mapping[str, Summary]
    part_ranges: Mapping[str, Ints]  # by table: the first and the last part that has rows of each class

    def adjusted(self, adjustments: Iterable[Adjustment], workspace: Workspace) -> "Prepared":
        """Put some adjustments into the objective, and sum up again the tables whose rows they weigh anew."""
        objective, stale = self.model.objective, set[str]()
        for adjustment in adjustments:
            stale.update(adjustment.reweighed_tables(objective.find(type(adjustment))))
            objective = objective.with_adjustment(adjustment)
        model = replace(self.model, objective=objective)
        summaries = dict(self.summaries)
        for table in model.tables:
            if table in stale:
                summaries[table] = _summary(model, self.inputs.tables[table], workspace)
        return replace(self, model=model, summaries=summaries)


def _summary(model: Model, table: PinnedTable, workspace: Workspace) -> Summary:
    reader, size = model.reader(table.name), model.tables[table.name].keys.size
    summariser, unchanged = Summariser(reader.layout, reader.inputs), np.arange(size)

    def merge(_: Part, part: Summary) -> None:
        summariser.add_part(part, unchanged[: len(part.moments) or size])

    job = reader, workspace.class_cache, size
    workspace.workers.run(Pass(f"Weighing {table.name}", _summarise_part, job, table.parts(), merge))
    return summariser.result(size)


def _summarise_part(job: tuple[RowReader, Location | None, int], part: Part) -> Summary:
    reader, class_cache, size = job
    summariser = Summariser(reader.layout, reader.inputs)
    for batch in reader.batches(part, class_cache):
        summariser.add_batch(batch, batch.numbers, batch.factors)
    return summariser.result(size)
