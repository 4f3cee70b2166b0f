"""From the optimum to whole totals: each table takes one pass over its rows, and then all are rounded together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats
from reconciliation.data.inputs import Workspace
from reconciliation.model.links import link_matrices
from reconciliation.model.model import Model
from reconciliation.model.prepared import Prepared
from reconciliation.output.whole_units.classed import ClassedTable
from reconciliation.output.whole_units.diffusion import DiffusedTable
from reconciliation.output.whole_units.problem import Classes, Subclasses, Sums
from reconciliation.output.whole_units.totals import whole_totals, with_packs_met
from reconciliation.solvers.passes.answer import TableValues, Values
from reconciliation.solvers.problem import Dual
from reconciliation.storage.documents import prefixed, unprefixed


def _kind_of(model: Model, table: str) -> type[ClassedTable] | type[DiffusedTable]:
    """Both kinds give their `subclasses`, are `rounded` to whole totals of those, and then give the rows' `values`."""
    return DiffusedTable if model.tables[table].layout.is_swept else ClassedTable


@dataclass(frozen=True, eq=False)
class RoundedValues(Values):
    arrays: Mapping[str, Any]  # what each class is rounded to, and what each table needs to round its rows to that
    kind = "rounded"

    def of_table(self, model: Model, table: str, prices: Floats) -> TableValues:
        return _kind_of(model, table).values(model, table, prices, unprefixed(f"tables/{table}/", self.arrays))

    def promised_totals(self) -> dict[str, Floats]:
        return {"whole": self.arrays["totals"]}

    def to_arrays(self) -> dict[str, Any]:
        return dict(self.arrays)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        return cls(arrays)


def round_tables(prepared: Prepared, dual: Dual, workspace: Workspace) -> RoundedValues:
    model, prices = prepared.model, prepared.model.row_prices(dual.shadow_price)
    tables = {name: _kind_of(model, name)(prepared, name, prices[name], workspace) for name in model.tables}
    all_totals = _whole_totals(model, [table.subclasses() for table in tables.values()])
    arrays, by_class = dict[str, Any](), []
    for (name, table), totals in zip(tables.items(), all_totals):
        class_totals, of_table = table.rounded(totals)
        by_class.append(class_totals)
        arrays |= prefixed(f"tables/{name}/", of_table)
    return RoundedValues(arrays | {"totals": np.concatenate(by_class)})


def _whole_totals(model: Model, tables: Sequence[Subclasses]) -> list[Floats]:
    """Round the total of every subclass, and give them table by table."""
    subclasses, (by_column, ends, blocks) = Classes.joined([table.classes for table in tables]), _constraints(model)
    matrix = by_column @ sp.vstack([table.folding for table in tables], format="csr").T.tocsr()
    matrix.sort_indices()
    is_uneven = np.zeros(model.columns.width)
    is_uneven[np.concatenate([table.uneven_columns for table in tables])] = 1
    has_factors = abs(by_column) @ is_uneven > 0
    plain = Sums.of(matrix, ends, has_factors, blocks)
    totals = whole_totals(plain, subclasses)
    with_packs = plain.with_packs(matrix, ends, has_factors)
    if (with_packs.is_exact != plain.is_exact).any():
        totals = with_packs_met(with_packs, subclasses, totals)
    return np.split(totals, np.cumsum([len(table.classes.totals) for table in tables])[:-1])


def _constraints(model: Model) -> tuple[sp.csr_array, tuple[Floats, Floats], list[slice]]:
    """Give B, its ends and its blocks. Links join them, so that a table's margins are rounded to the same sums."""
    constraints, blocks = model.constraints, [block.rows for block in model.constraints.blocks]
    links = list(link_matrices(model.tables.values(), model.columns, is_tied=np.zeros(model.columns.width, bool)))
    if links:  # the largest blocks must get into the network, since few constraints outside it can be mended
        blocks.sort(key=lambda rows: rows.stop - rows.start, reverse=True)
    height = len(constraints.rhs)
    for link in links:
        blocks.append(slice(height, height + link.shape[0]))
        height += link.shape[0]
    ends = constraints.ranges.ends(np.pad(constraints.rhs, (0, height - len(constraints.rhs))))
    return sp.vstack([constraints.matrix, *links], format="csr"), ends, blocks
