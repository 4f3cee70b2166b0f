"""`all_zero: spread`. Rows with no opinion get a variance so large that the others decide, and so take equal parts."""

from collections.abc import Mapping

import numpy as np

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.constraints.derivation import Derivation
from reconciliation.model.constraints.ties.matching import match

_OUTWEIGHED = 1e10  # they move the other side by this small a share of the difference


def without_opinion(
    derivation: Derivation, blocks: list[Block], has_demand: Mapping[str, Flags], variances: Mapping[str, Floats]
) -> tuple[dict[str, Flags], float]:
    """The classes of keys for which one side is all zero and the other is not, and the variance of each of their rows.

    `variances` has each class's own, in every measure.
    Implied ties count too: SKUs and their group can both be zero, and the family not.
    """
    spread = {table: np.zeros(len(flags), bool) for table, flags in has_demand.items()}
    tables = {one.layout.table: one.layout for pairing in derivation.pairings for one in pairing.coverages}
    demand = {name: has_demand[table].astype(np.float64) for table, one in tables.items() for name in one.measures}
    kept, softest = {tie.pairing: tie for tie in derivation.ties}, 0.0
    leaders = {
        (*block.tables, table) for block in blocks if block.moves for table in block.tables if table != block.moves
    }
    is_tree = any(block.moves for block in blocks)
    for pairing in kept if is_tree else derivation.pairings:
        tie = kept.get(pairing) or match(pairing)
        for side, term in enumerate(tie.sides):
            keys = (
                tie.tied
                & tie.present[side]
                & (tie.row_totals(side, demand) == 0)
                & (tie.row_totals(1 - side, demand) > 0)
            )
            if keys.any() and (*pairing.tables, term.table) not in leaders:
                spread[term.table][term.classes[keys[term.numbers]]] = True
                squared = pairing.factor(1 - side).number / term.factor.number**2  # the totals have it once
                softest = max(softest, squared * tie.row_totals(1 - side, variances)[keys].max())
    largest = max(float(some.max(initial=0)) for some in variances.values())
    return spread, _OUTWEIGHED * (softest or largest or 1.0)
