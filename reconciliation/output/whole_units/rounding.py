"""From the optimum to whole totals for the classes, and to each part's share of those."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.compute.arrays.keys import narrow
from reconciliation.data.inputs import Workspace
from reconciliation.model.model import Model
from reconciliation.model.prepared import Prepared
from reconciliation.output.whole_units.packs import Packs, find_packs
from reconciliation.output.whole_units.problem import Classes, Sums
from reconciliation.output.whole_units.rows import RoundedTableValues, part_floors
from reconciliation.output.whole_units.totals import Quota, UnitDealer, whole_totals, with_packs_met
from reconciliation.solvers.extension import mixing
from reconciliation.solvers.passes.answer import TableValues, Values
from reconciliation.solvers.problem import Dual


@dataclass(frozen=True, eq=False)
class RoundedValues(Values):
    totals: Floats  # what each class is rounded to
    quotas: Mapping[tuple[str, int], Quota]  # by table and part: how many of each subclass's rows are rounded up there
    pack_sizes: Mapping[tuple[str, int], Floats]  # by table and further measure
    kind = "rounded"

    def of_table(self, model: Model, table: str, prices: Floats) -> TableValues:
        classes = model.tables[table]
        quotas = {part: quota for (name, part), quota in self.quotas.items() if name == table}
        packs = Packs({measure: sizes for (name, measure), sizes in self.pack_sizes.items() if name == table})
        return RoundedTableValues(
            prices, quotas, packs, classes.series, classes.layout.within_class, _tied_in(model, table)
        )

    def promised_totals(self) -> dict[str, Floats]:
        return {"whole": self.totals}

    def to_arrays(self) -> dict[str, Any]:
        quotas = {f"quotas/{table}/{part}": np.array(list(quota)) for (table, part), quota in self.quotas.items()}
        packs = {f"packs/{table}/{measure}": sizes for (table, measure), sizes in self.pack_sizes.items()}
        return {"totals": self.totals, **quotas, **packs}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        by_kind: dict[str, dict[tuple[str, int], Any]] = {"quotas": {}, "packs": {}}
        for name, array in arrays.items():
            if name != "totals":
                kind, table, number = name.split("/")
                by_kind[kind][table, int(number)] = array
        return cls(
            arrays["totals"], {place: Quota(*rows) for place, rows in by_kind["quotas"].items()}, by_kind["packs"]
        )


@dataclass(frozen=True, eq=False)
class _RoundedDownTable:
    """A table's subclasses that have rows, with the sums of their floors and fractions, and their open rows."""

    packs: Packs
    subclasses: Ints
    figures: Floats
    by_part: Sequence[tuple[Ints, Floats]]  # the same two

    @property
    def classes(self) -> Ints:
        return self.subclasses // self.packs.count

    def quotas(self, totals: Floats) -> Iterator[Quota]:
        """Share the subclasses' whole totals out among the parts."""
        floors, fractions, open_rows = self.figures
        dealer = UnitDealer(Quota(self.subclasses, totals - floors, fractions, open_rows))
        for subclasses, (_, part_fractions, part_open_rows) in self.by_part:
            yield Quota(
                subclasses, dealer.give(subclasses, part_fractions, part_open_rows), part_fractions, part_open_rows
            )


def round_classes(prepared: Prepared, dual: Dual, workspace: Workspace) -> RoundedValues:
    """Round the total of every subclass, in one pass over the rows and a search among the subclasses.

    Rows of 1.5, 2.5 and 3 have the floors 6, the fractions 1 and two open rows. So their class can total 6, 7 or 8.
    """
    model, prices = prepared.model, prepared.model.row_prices(dual.shadow_price)
    tables = {name: _rounded_down(prepared, name, prices[name], workspace) for name in model.tables}
    totals = _whole_totals(model, tables)
    by_table = np.split(totals, np.cumsum([len(table.subclasses) for table in tables.values()])[:-1])
    quotas: dict[tuple[str, int], Quota] = {}
    pack_sizes: dict[tuple[str, int], Floats] = {}
    by_class = []
    for (name, table), of_table in zip(tables.items(), by_table):
        quotas |= {(name, part): quota for part, quota in enumerate(table.quotas(of_table))}
        pack_sizes |= {(name, measure): sizes for measure, sizes in table.packs.sizes.items()}
        by_class.append(sums(table.classes, of_table, model.columns.classes[name]))
    return RoundedValues(np.concatenate(by_class), quotas, pack_sizes)


def _rounded_down(prepared: Prepared, table: str, prices: Floats, workspace: Workspace) -> _RoundedDownTable:
    model, pinned = prepared.model, prepared.inputs.tables[table]
    packs = find_packs(model.tables[table], pinned, workspace.workers)
    job = model.reader(table), prices, packs, workspace.class_cache
    by_part = workspace.workers.map(f"Rounding {table}", part_floors, job, pinned.parts())
    present = np.unique(np.concatenate([subclasses for subclasses, _ in by_part]))
    figures = np.zeros((3, len(present)))
    for subclasses, of_part in by_part:
        figures[:, np.searchsorted(present, subclasses)] += of_part
    return _RoundedDownTable(packs, present, figures, by_part)


def _whole_totals(model: Model, tables: Mapping[str, _RoundedDownTable]) -> Floats:
    constraints, subclasses = model.constraints, _subclasses(model, tables)
    matrix, has_factors = _matrix_by_subclass(model, tables)
    ends = constraints.ranges.ends(constraints.rhs)
    plain = Sums.of(matrix, ends, has_factors, [block.rows for block in constraints.blocks])
    totals = whole_totals(plain, subclasses)
    with_packs = plain.with_packs(matrix, ends, has_factors)
    return with_packs_met(with_packs, subclasses, totals) if (with_packs.is_exact != plain.is_exact).any() else totals


def _subclasses(model: Model, tables: Mapping[str, _RoundedDownTable]) -> Classes:
    series, numbers, first_series = [], [], 0
    for number, (name, table) in enumerate(tables.items()):
        count = table.packs.count
        pairs = model.tables[name].series.numbers[table.classes].astype(np.int64) * count + table.subclasses % count
        distinct, of_table = np.unique(pairs, return_inverse=True)
        series.append(first_series + of_table)
        numbers.append(np.full(len(pairs), number))
        first_series += len(distinct)
    floors, fractions, open_rows = np.hstack([table.figures for table in tables.values()])
    return Classes(floors + fractions, floors, floors + open_rows, np.concatenate(series), np.concatenate(numbers))


def _matrix_by_subclass(model: Model, tables: Mapping[str, _RoundedDownTable]) -> tuple[sp.csr_array, Flags]:
    """Give B with a column for each subclass, and flag the constraints in which a mean factor stands for its rows'."""
    matrix, width = model.constraints.matrix, model.columns.width
    if width == model.columns.class_count:
        return matrix, np.zeros(matrix.shape[0], bool)
    mean_factors, is_mean, foldings = model.mean_factors(), np.zeros(width), []
    for name, table in tables.items():
        numbers = model.columns.numbers(name)
        factors = mean_factors[numbers[table.classes]]
        is_mean[numbers[:, 1:]] = 1
        for measure, sizes in table.packs.factors_of(table.subclasses).items():
            factors[:, measure + 1], is_mean[numbers[:, measure + 1]] = sizes, 0
        foldings.append(mixing(numbers[table.classes], factors, width))
    return matrix @ sp.vstack(foldings, format="csr").T.tocsr(), abs(matrix) @ is_mean > 0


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
