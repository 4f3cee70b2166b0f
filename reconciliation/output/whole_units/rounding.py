"""From the optimum to whole totals for the classes, and to each part's share of those."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.keys import narrow
from reconciliation.data.inputs import Workspace
from reconciliation.model.model import Model
from reconciliation.model.prepared import Prepared
from reconciliation.output.whole_units.problem import Classes, Sums
from reconciliation.output.whole_units.rows import RoundedTableValues, part_floors
from reconciliation.output.whole_units.totals import Quota, UnitDealer, whole_totals
from reconciliation.solvers.passes.answer import TableValues, Values
from reconciliation.solvers.problem import Dual


@dataclass(frozen=True, eq=False)
class RoundedValues(Values):
    totals: Floats  # what each class is rounded to
    quotas: Mapping[tuple[str, int], Quota]  # by table and part: how many of each class's rows are rounded up there
    kind = "rounded"

    def of_table(self, model: Model, table: str, prices: Floats) -> TableValues:
        classes = model.tables[table]
        quotas = {part: quota for (name, part), quota in self.quotas.items() if name == table}
        return RoundedTableValues(prices, quotas, classes.series, classes.layout.within_class, _tied_in(model, table))

    def promised_totals(self) -> dict[str, Floats]:
        return {"whole": self.totals}

    def to_arrays(self) -> dict[str, Any]:
        quotas = {f"{table}/{part}": np.array(list(quota)) for (table, part), quota in self.quotas.items()}
        return {"totals": self.totals, **quotas}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        places = (name.split("/") for name in arrays if name != "totals")
        return cls(arrays["totals"], {(table, int(part)): Quota(*arrays[f"{table}/{part}"]) for table, part in places})


def round_classes(prepared: Prepared, dual: Dual, workspace: Workspace) -> RoundedValues:
    """Round the total of every class, in one pass over the rows and a search among the classes.

    Rows of 1.5, 2.5 and 3 have the floors 6, the fractions 1 and two open rows. So their class can total 6, 7 or 8.
    """
    model, prices = prepared.model, prepared.model.row_prices(dual.shadow_price)
    by_part, by_class = {}, np.zeros((3, model.columns.class_count))
    for table, pinned in prepared.inputs.tables.items():
        job = model.reader(table), prices[table], workspace.class_cache
        by_part[table] = workspace.workers.map(f"Rounding {table}", part_floors, job, pinned.parts())
        for classes, figures in by_part[table]:
            by_class[:, model.columns[table].start + classes] += figures
    floors, fractions, open_rows = by_class
    totals = whole_totals(_sums(model), _classes(model, floors, fractions, open_rows))
    quotas = {}
    for table, parts in by_part.items():
        columns = model.columns[table]
        units = totals[columns] - floors[columns]
        dealer = UnitDealer(Quota(np.arange(len(units)), units, fractions[columns], open_rows[columns]))
        for number, (classes, (_, part_fractions, part_open_rows)) in enumerate(parts):
            part_units = dealer.give(classes, part_fractions, part_open_rows)
            quotas[table, number] = Quota(classes, part_units, part_fractions, part_open_rows)
    return RoundedValues(totals, quotas)


def _classes(model: Model, floors: Floats, fractions: Floats, open_rows: Floats) -> Classes:
    series, tables, first_series = [], [], 0
    for number, table in enumerate(model.tables.values()):
        series.append(first_series + table.series.numbers)
        tables.append(np.full(table.keys.size, number))
        first_series += table.series.keys.size
    return Classes(floors + fractions, floors, floors + open_rows, np.concatenate(series), np.concatenate(tables))


def _sums(model: Model) -> Sums:
    constraints = model.constraints
    has_factors = np.diff(constraints.matrix[:, model.columns.class_count :].indptr) > 0
    blocks = [block.rows for block in constraints.blocks]
    return Sums.of(model.matrix_by_class(), constraints.ranges.ends(constraints.rhs), has_factors, blocks)


def _tied_in(model: Model, table: str) -> Ints:
    """Number, by class and further measure, the last constraint that it is in. Rounding errors are kept by those."""
    columns = model.columns.numbers(table)[:, 1:]
    last = np.zeros(columns.size, int)
    if columns.size:
        entries = model.constraints.matrix[:, columns.ravel()].tocoo()
        np.maximum.at(last, entries.col, entries.row + 1)
    further_measures = columns.shape[1]
    pairs = last.reshape(columns.shape) * further_measures + np.arange(further_measures)
    return narrow(np.unique(pairs, return_inverse=True)[1]).reshape(columns.shape)
