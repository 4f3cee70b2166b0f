"""Rounds a table that has classes: first their totals, and then, as the parts are written, their rows."""

from typing import Any

import numpy as np

from reconciliation.compute.arrays import Floats, Ints, sums
from reconciliation.compute.arrays.keys import narrow
from reconciliation.data.inputs import Workspace
from reconciliation.model.model import Model
from reconciliation.model.prepared import Prepared
from reconciliation.output.whole_units.packs import Packs, find_packs
from reconciliation.output.whole_units.problem import Classes, Subclasses
from reconciliation.output.whole_units.rows import RoundedTableValues, part_floors
from reconciliation.output.whole_units.totals import Quota, UnitDealer
from reconciliation.solvers.extension import mixing
from reconciliation.solvers.passes.answer import TableValues
from reconciliation.storage.documents import unprefixed


class ClassedTable:
    """A table after its pass, which has added up the floors, the fractions and the open rows of each subclass.

    Rows of 1.5, 2.5 and 3 have the floors 6, the fractions 1 and two open rows. So their class can total 6, 7 or 8.
    """

    def __init__(self, prepared: Prepared, table: str, prices: Floats, workspace: Workspace) -> None:
        self._model, self._table = prepared.model, table
        pinned = prepared.inputs.tables[table]
        self._packs = find_packs(self._model.tables[table], pinned, workspace.workers)
        job = self._model.reader(table), prices, self._packs, workspace.class_cache
        self._by_part = workspace.workers.map(f"Rounding {table}", part_floors, job, pinned.parts())
        self._present = np.unique(np.concatenate([subclasses for subclasses, _ in self._by_part]))
        self._classes = self._present // self._packs.count
        self._figures = np.zeros((3, len(self._present)))
        for subclasses, of_part in self._by_part:
            self._figures[:, np.searchsorted(self._present, subclasses)] += of_part

    def subclasses(self) -> Subclasses:
        model, count = self._model, self._packs.count
        floors, fractions, open_rows = self._figures
        pairs = model.tables[self._table].series.numbers[self._classes].astype(np.int64) * count + self._present % count
        series, none = np.unique(pairs, return_inverse=True)[1], np.zeros(len(pairs), bool)
        classes = Classes(floors + fractions, floors, floors + open_rows, series, none.astype(np.int32), none, none)

        columns = model.columns.numbers(self._table)
        factors, is_uneven = model.mean_factors()[columns[self._classes]], np.arange(columns.shape[1]) > 0
        for measure, sizes in self._packs.factors_of(self._present).items():
            factors[:, measure + 1], is_uneven[measure + 1] = sizes, False
        folding = mixing(columns[self._classes], factors, model.columns.width)
        return Subclasses(classes, folding, columns[:, is_uneven].ravel())

    def rounded(self, totals: Floats) -> tuple[Floats, dict[str, Any]]:
        """Share the subclasses' whole totals out among the parts."""
        floors, fractions, open_rows = self._figures
        dealer = UnitDealer(Quota(self._present, totals - floors, fractions, open_rows))
        arrays = {f"packs/{measure}": sizes for measure, sizes in self._packs.sizes.items()}
        for part, (subclasses, (_, *of_part)) in enumerate(self._by_part):
            arrays[f"quotas/{part}"] = np.array([subclasses, dealer.give(subclasses, *of_part), *of_part])
        return sums(self._classes, totals, self._model.columns.classes[self._table]), arrays

    @staticmethod
    def values(model: Model, table: str, prices: Floats, arrays: dict[str, Any]) -> TableValues:
        classes = model.tables[table]
        quotas = {int(part): Quota(*rows) for part, rows in unprefixed("quotas/", arrays).items()}
        packs = Packs({int(measure): sizes for measure, sizes in unprefixed("packs/", arrays).items()})
        return RoundedTableValues(
            prices, quotas, packs, classes.series, classes.layout.within_class, _tied_in(model, table)
        )


def _tied_in(model: Model, table: str) -> Ints:
    """Number, by class and further measure, the last constraint that it is in. Rounding errors are kept by those."""
    columns = model.columns.numbers(table)[:, 1:]
    last = np.zeros(columns.size, int)
    if columns.size:
        entries = model.solved_matrix[:, columns.ravel()].tocoo()
        np.maximum.at(last, entries.col, entries.row + 1)
    further_measures = columns.shape[1]
    pairs = last.reshape(columns.shape) * further_measures + np.arange(further_measures)
    return narrow(np.unique(pairs, return_inverse=True)[1]).reshape(columns.shape)
