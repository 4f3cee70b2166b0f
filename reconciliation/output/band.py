"""`band`: a team's own low and high columns, which move with the reconciled value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.data.layout import Layout
from reconciliation.data.rows import floats, numbers
from reconciliation.errors import ReconcileError
from reconciliation.model.model import Model
from reconciliation.model.rows import RowBatch
from reconciliation.model.stored import Stored
from reconciliation.output.answers import Certificate
from reconciliation.output.step import Inspection, Inspector, Optimum, OutputStep
from reconciliation.plan import Plan
from reconciliation.sources.parts import Batch


def moved_with(band: Floats, base: Floats, values: Floats) -> Floats:
    """Move a band, by column and row, in proportion: a value that goes from 100 to 110 takes 80 and 130 to 88 and 143.

    Where that would turn the band round, or the base is zero, it moves by the same amount instead.
    """
    is_scaled = (base != 0) & (np.sign(base) * values >= 0)
    ratio = np.divide(values, base, out=np.ones(len(base)), where=is_scaled)
    return band * ratio + np.where(is_scaled, 0, values - base)


@dataclass(frozen=True)
class Band(OutputStep):
    by_table: Mapping[str, list[str]]  # the columns' keys

    @classmethod
    def of(cls, plan: Plan) -> Self | None:
        by_table = {name: list(map(plan.column_key, table.band)) for name, table in plan.tables.items()}
        return cls(by_table) if any(by_table.values()) else None

    def input_columns(self, layout: Layout) -> Sequence[str]:
        return self.by_table[layout.table]

    def replaced_columns(self, layout: Layout) -> Sequence[str]:
        return self.by_table[layout.table]

    def columns(self, layout: Layout, batch: RowBatch, values: Floats, optimum: Optimum) -> Mapping[str, Floats]:
        if not self.by_table[layout.table]:
            return {}
        band = np.array([numbers(batch.columns[key]) for key in self.by_table[layout.table]])
        moved = moved_with(band, numbers(batch.columns[layout.value]), values)
        return dict(zip(self.by_table[layout.table], moved.astype(values.dtype)))

    def inspector(self, model: Model, table: str, certificate: Certificate) -> Inspector:
        return _BandInspector(self, model.tables[table].layout)

    def store(self) -> Stored:
        return Stored({table: {"band": columns} for table, columns in self.by_table.items()})


@dataclass(frozen=True)
class _BandInspector(Inspector):
    band: Band
    layout: Layout

    def inspect(self, batch: RowBatch, written: Batch, optimum: Floats) -> Inspection:
        values = floats(written[self.layout.value])
        for key, expected in self.band.columns(self.layout, batch, values, lambda: optimum).items():
            if not np.array_equal(floats(written[key]), expected, equal_nan=True):
                raise ReconcileError(f"`{self.layout.name_of(key)}` has not moved with the value.")
        return Inspection()
