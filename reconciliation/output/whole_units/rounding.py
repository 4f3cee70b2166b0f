"""From the optimum to whole totals: each table takes one pass over its rows, and then all are rounded together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
import xxhash

from reconciliation.compute.arrays import Floats
from reconciliation.data.inputs import Workspace
from reconciliation.model.links import link_matrices
from reconciliation.model.model import Model
from reconciliation.model.prepared import Prepared
from reconciliation.output.whole_units.classed import ClassedTable
from reconciliation.output.whole_units.copies import CopiedValues, copy_values, earlier_tables
from reconciliation.output.whole_units.diffusion import DiffusedTable
from reconciliation.output.whole_units.problem import Classes, Subclasses, Sums
from reconciliation.output.whole_units.totals import whole_totals, with_packs_met
from reconciliation.solvers.passes.answer import TableValues, Values
from reconciliation.solvers.problem import Dual
from reconciliation.storage import locate
from reconciliation.storage.documents import prefixed, unprefixed


def _kind_of(model: Model, table: str) -> type[ClassedTable] | type[DiffusedTable]:
    """Both kinds give their `subclasses`, are `rounded` to whole totals of those, and then give the rows' `values`."""
    return DiffusedTable if model.tables[table].layout.is_swept else ClassedTable


@dataclass(frozen=True, eq=False)
class RoundedValues(Values):
    arrays: Mapping[str, Any]  # what each class is rounded to, and what each table needs to round its rows to that
    kind = "rounded"

    def of_table(self, model: Model, table: str, prices: Floats) -> TableValues:
        own = self.of_own_rows(model, table, prices) if table in model.solved_tables else None
        folders = [
            locate(str(self.arrays["copies"])) / f"{table}/{earlier}"
            for earlier in earlier_tables(model.tables[table].layout, model.solved_tables)
        ]
        return own if own and not folders else CopiedValues(prices, own, folders)

    def of_own_rows(self, model: Model, table: str, prices: Floats) -> TableValues:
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
    tables = {name: _kind_of(model, name)(prepared, name, prices[name], workspace) for name in model.solved_tables}
    all_totals = _whole_totals(model, [table.subclasses() for table in tables.values()])
    arrays, by_class = dict[str, Any](), {name: np.zeros(table.keys.size) for name, table in model.tables.items()}
    for (name, table), totals in zip(tables.items(), all_totals):
        by_class[name], of_table = table.rounded(totals)
        arrays |= prefixed(f"tables/{name}/", of_table)
    rounded = RoundedValues(arrays | {"totals": np.concatenate(list(by_class.values()))})
    if not model.merging:
        return rounded
    # A twin run that has found other last digits must not write over these files.
    folder = workspace.spill / f"copies/{xxhash.xxh3_64_hexdigest(dual.shadow_price.tobytes())}"
    values = {name: rounded.of_own_rows(model, name, prices[name]) for name in tables}
    copy_values(prepared, values, folder, workspace)
    return RoundedValues({**rounded.arrays, "copies": folder.url})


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
    tables = [model.tables[name] for name in model.solved_tables]
    links = list(link_matrices(tables, model.columns, is_tied=np.zeros(model.columns.width, bool)))
    if links:  # the largest blocks must get into the network, since few constraints outside it can be mended
        blocks.sort(key=lambda rows: rows.stop - rows.start, reverse=True)
    height = len(constraints.rhs)
    for link in links:
        blocks.append(slice(height, height + link.shape[0]))
        height += link.shape[0]
    ends = constraints.ranges.ends(np.pad(constraints.rhs, (0, height - len(constraints.rhs))))
    return sp.vstack([model.solved_matrix, *links], format="csr"), ends, blocks
