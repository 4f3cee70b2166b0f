"""A model together with its rows and their summaries: what it takes to solve it."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from reconciliation.compute.arrays import Ints
from reconciliation.compute.workers import Pass
from reconciliation.data.inputs import Inputs, Workspace
from reconciliation.data.summary import MarginSummariser, Summary, summariser_for
from reconciliation.model.model import Model
from reconciliation.model.objective.adjustment import Adjustment
from reconciliation.model.objective.importance import Importance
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
        if objective.find(Importance) != self.model.objective.find(Importance):  # which merged rows have taken in
            stale.update(layout.table for layout in self.model.layouts if layout.merged)
        return replace(self, model=replace(self.model, objective=objective)).summed_again(stale, workspace)

    def summed_again(self, tables: Collection[str], workspace: Workspace) -> "Prepared":
        summaries = dict(self.summaries)
        for table in self.model.solved_tables:
            if table in tables:
                summaries |= _summaries(self.model, self.inputs.tables[table], workspace)
        return replace(self, summaries=summaries)


def _summaries(model: Model, table: PinnedTable, workspace: Workspace) -> dict[str, Summary]:
    """Sum a table up again, in each of its margins."""
    reader, margins = model.reader(table.name), model.tables[table.name].margins
    summarisers = [summariser_for(margin.layout, reader.inputs) for margin in margins]
    sizes = [margin.keys.size for margin in margins]

    def merge(_: Part, of_margins: list[Summary]) -> None:
        for summariser, part in zip(summarisers, of_margins):
            summariser.add_part(part, np.arange(len(part.moments) or part.classes))

    job = reader, workspace.class_cache, sizes
    workspace.workers.run(Pass(f"Weighing {table.name}", _summarise_part, job, table.parts(), merge))
    return {
        margin.layout.name: summariser.result(size) for margin, summariser, size in zip(margins, summarisers, sizes)
    }


def _summarise_part(job: tuple[RowReader, Location | None, list[int]], part: Part) -> list[Summary]:
    reader, class_cache, sizes = job
    first = summariser_for(reader.layout, reader.inputs)
    further = [MarginSummariser(layout) for layout in reader.layout.further]
    for batch in reader.batches(part, class_cache):
        first.add_batch(batch, batch.solved, batch.factors)
        for summariser, owner, size in zip(further, batch.further, batch.further_sizes):
            summariser.add_rows(owner, size, batch.solved, batch.factors)
    return [summariser.result(size) for summariser, size in zip([first, *further], sizes)]
