"""Says where a plan's caps and rules have ended, and what they cost."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from reconciliation.compute.arrays import Floats, largest
from reconciliation.compute.arrays._sparse import row_sums
from reconciliation.compute.arrays.keys import narrow
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.model import Model
from reconciliation.output.validation.figures import CapFigures, KeyFigures, RuleFigures, finite
from reconciliation.solvers.problem import Dual

_LISTED_KEYS = 10
_ROUNDING = 1e-9  # of a constraint's size


def cap_figures(model: Model, dual: Dual, totals: Floats) -> Iterator[CapFigures]:
    constraints = model.constraints
    for block in (block for block in constraints.blocks if block.ends.is_range and not block.is_keyed):
        multiplier = dual.last_multipliers[block.start]
        binds: Literal["at_least", "at_most"] | None = None
        if multiplier > 0:
            binds = "at_most"
        elif multiplier < 0:
            binds = "at_least"
        yield CapFigures(
            name=constraints.describe(block.start),
            base=finite(block.totals[0]),
            total=finite((constraints.matrix[block.rows] @ totals)[0] - constraints.rhs[block.start]),
            binds=binds,
            cost=finite(abs(dual.multipliers[block.start])),
        )


def rule_figures(model: Model, dual: Dual) -> Iterator[RuleFigures]:
    for block in (block for block in model.constraints.blocks if block.is_rule):
        misses, costs = misses_of_forecasts(model, block, block.rows), abs(dual.multipliers[block.rows])
        is_binding = dual.last_multipliers[block.rows] != 0
        listed = [row for row in largest(costs, _LISTED_KEYS).tolist() if is_binding[row]]
        listed = listed or np.flatnonzero(is_binding)[:_LISTED_KEYS].tolist()  # where only followers move, it is free
        costliest = [
            KeyFigures(
                key=model.constraints.key_of(block.start + row), miss=finite(misses[row]), cost=finite(costs[row])
            )
            for row in listed
        ]
        broken, binding = int(np.count_nonzero(misses)), int(is_binding.sum())
        yield RuleFigures(name=block.name, keys=block.size, broken=broken, binding=binding, costliest=costliest)


def misses_of_forecasts(model: Model, block: Block, rows: slice) -> Floats:
    """Give how far the teams' own numbers lie beyond the ends of some of a block's constraints."""
    matrix = model.constraints.matrix
    starts = narrow(matrix.indptr[rows.start : rows.stop + 1])
    sums, sizes = row_sums(starts, narrow(matrix.indices), matrix.data, model.totals)
    sums += (block.equals or 0) - model.constraints.rhs[rows]
    sums -= np.clip(sums, block.ends.lower, block.ends.upper)
    return np.where(abs(sums) > _ROUNDING * sizes, sums, 0)
