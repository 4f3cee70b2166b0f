"""Solves by one of the paper's methods, which hold every row in memory."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.rows import Rows
from reconciliation.compute.workers import Workers
from reconciliation.data.measures import price_of_each_row
from reconciliation.model.model import Model
from reconciliation.model.prepared import Prepared
from reconciliation.model.rows import RowBatch, RowReader
from reconciliation.solvers.extension import factors_by_row, mixing
from reconciliation.solvers.paper import refuse_if_too_large, solve_by_paper
from reconciliation.solvers.passes.answer import Answer, PartValues, TableValues, Values
from reconciliation.solvers.passes.outcomes import coherence_limit, raise_unless_usable
from reconciliation.solvers.problem import Dual, Problem
from reconciliation.solvers.record import SolverRecord
from reconciliation.solvers.stages import Stages
from reconciliation.sources.parts import Part


@dataclass(frozen=True, eq=False)
class _ListedTableValues(TableValues):
    by_part: Mapping[int, Floats]

    def of_part(self, number: int, dtype: str) -> PartValues:
        remaining = self.by_part[number]

        def next_values(batch: RowBatch) -> Floats:
            nonlocal remaining
            values, remaining = np.split(remaining, [len(batch.local)])
            return values.astype(dtype, copy=False)

        return next_values


@dataclass(frozen=True, eq=False)
class ListedValues(Values):
    """Every row's value. These methods end near the optimum, so their values do not follow from their multipliers."""

    by_part: Mapping[tuple[str, int], Floats]  # by table and part
    kind = "listed"

    def of_table(self, model: Model, table: str, prices: Floats) -> TableValues:
        return _ListedTableValues(
            prices, {part: values for (name, part), values in self.by_part.items() if name == table}
        )

    def to_arrays(self) -> dict[str, Any]:
        return {f"{table}/{part}": values for (table, part), values in self.by_part.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        places = (name.split("/") for name in arrays)
        return cls({(table, int(part)): arrays[f"{table}/{part}"] for table, part in places})


class _ReadBatch(NamedTuple):
    rows: Rows
    owner: Ints
    factors: Floats


def solve_in_memory(prepared: Prepared, stages: Stages | None, workers: Workers) -> Answer:
    model, plan = prepared.model, prepared.model.plan
    refuse_if_too_large(plan.method, sum(table.rows for table in model.tables.values()))
    # Not all of these methods give multipliers from which a further round could go on.
    importance = model.class_terms.importance / (stages.widening_of_one_round if stages else 1)
    problem, part_sizes = _whole_problem(prepared, importance, workers)
    outcome = solve_by_paper(problem, plan.method, coherence_limit(plan), plan.max_iterations)
    raise_unless_usable(outcome, model, len(outcome.history))
    assert outcome.y is not None
    by_part = dict(zip(part_sizes, np.split(outcome.y, np.cumsum(list(part_sizes.values()))[:-1])))
    dual = Dual(outcome.dual.multipliers, outcome.dual.shadow_price[: model.columns.width])
    if stages:
        dual = stages.after_one_round(dual)
    return Answer(dual, SolverRecord.of(plan.method, outcome.fallbacks, [outcome.history]), ListedValues(by_part))


def _whole_problem(
    prepared: Prepared, importance: Floats, workers: Workers
) -> tuple[Problem, dict[tuple[str, int], int]]:
    """Read every row, and count those of each part."""
    model, terms, matrix = prepared.model, prepared.model.class_terms, prepared.model.constraints.matrix
    pieces, owners, matrices, part_sizes = [], [], [matrix], {}
    for table, pinned in prepared.inputs.tables.items():
        parts = workers.map(f"Reading {table}", _read_part, model.reader(table), pinned.parts())
        offsets = model.columns.of_table(table, terms.offset)
        for number, batches in enumerate(parts):
            part_sizes[table, number] = sum(len(batch.owner) for batch in batches)
            for rows, owner, factors in batches:
                column = owner + model.columns[table].start
                centre = rows.unclipped(-price_of_each_row(offsets, owner, factors))
                pieces.append(replace(rows, base=centre, variance=rows.variance / importance[column]))
                if len(factors):  # then each row is a class, with a further column of its own
                    column = sum(known.shape[1] for known in matrices) + np.arange(len(owner))
                    weights = factors_by_row(factors, len(owner))
                    matrices.append(matrix @ mixing(model.columns.numbers(table)[owner], weights, matrix.shape[1]).T)
                owners.append(column)
    widened = sp.hstack(matrices, format="csr")
    return Problem(Rows.joined(pieces), np.concatenate(owners), widened, model.constraints.rhs), part_sizes


def _read_part(reader: RowReader, part: Part) -> list[_ReadBatch]:
    return [_ReadBatch(batch.rows(), batch.owner, batch.factors) for batch in reader.batches(part, None)]
