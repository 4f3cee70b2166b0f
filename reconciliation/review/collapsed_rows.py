"""Finds the collapsed rows of a merged table as validation reads them, since its tie knows only their classes."""

from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Floats, largest
from reconciliation.data.partners import partner_key
from reconciliation.data.rows import floats
from reconciliation.data.scanner import row_keys
from reconciliation.model.merged.rows import MergedReader
from reconciliation.model.model import Model
from reconciliation.model.rows import RowBatch
from reconciliation.output.step import Inspection, Inspector
from reconciliation.output.validation.tally import Mover
from reconciliation.review.collapsed import FOR_KEYS, collapsed_beside, is_no_cut
from reconciliation.sources.parts import Batch

_SAMPLES = 3


def collapsed_row_finders(model: Model, table: str) -> list[Inspector]:
    reader = model.reader(table)
    if not isinstance(reader, MergedReader):
        return []
    average = abs(model.totals[model.columns[table]]).sum() / model.tables[table].rows
    return [
        _Finder(reader, FOR_KEYS.of_average * average, planner_may_cut=bool(model.plan.overrides or model.plan.rules))
    ]


@dataclass(frozen=True, eq=False)
class _Finder(Inspector):
    reader: MergedReader
    least: float  # forecast that matters
    planner_may_cut: bool

    def inspect(self, batch: RowBatch, written: Batch, optimum: Floats) -> Inspection:
        layout, figures, samples = self.reader.layout, {}, dict[str, list[Mover]]()
        forecasts = floats(batch.columns[layout.value])
        collapsed = np.flatnonzero((optimum < FOR_KEYS.kept * forecasts) & (forecasts >= self.least) & (forecasts > 0))
        for partner in (member for member in self.reader.members if member.layout.table != layout.table):
            owners, name = batch.classes[batch.local[collapsed]], collapsed_beside(partner.layout.table)
            theirs = floats(batch.columns[partner_key(partner.layout.table, partner.layout.value)])
            rows = collapsed[(partner.classes[owners] >= 0) | self.reader.is_zero[owners]]
            if self.planner_may_cut:
                rows = rows[is_no_cut(forecasts[rows], np.nan_to_num(theirs[rows]))]
            top = rows[largest(forecasts[rows], _SAMPLES)]
            figures[name], samples[name] = len(rows), []
            for row, key in zip(top, row_keys(layout, written, top)):
                forecast, other = float(forecasts[row]), float(np.nan_to_num(theirs[row]))
                samples[name].append(Mover(key, forecast, forecast, float(optimum[row]), (*key.values(),), 0, other))
        return Inspection(figures, samples=samples)
