"""`top_down` and `bottom_up`: the order in which they settle a tree of tables.

They are the limits of weights that grow without bound from level to level. In the limit each level is settled before
the next has any say, so the levels are solved one after another and no huge weight is needed. With a family, its groups
and their SKUs under `top_down`, the groups move at level 1, and then the SKUs at level 2.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.data.coverage import Coverage
from reconciliation.errors import Refused
from reconciliation.model.constraints.assembly import Constraints
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.plan import GRAINS, Plan

_ADVICE = "Name a tree's ties under `agree`, the parent first, or use `proportional` with a high importance."


class _Edge(NamedTuple):
    leader: str
    follower: str  # the table that gives way


def order_tree(plan: Plan, ties: Sequence[Tie], blocks: Sequence[Block], counts: Mapping[str, Floats]) -> list[Block]:
    """Mark in each block which table gives way, and at what level. Under other weightings the blocks stay as they are.

    A tree weighting takes no other constraints than ties. `counts` has each table's number of rows by class.
    """
    if not plan.is_tree_weighting:
        return list(blocks)
    places = [place for place, block in enumerate(blocks) if block.size]  # a tie without a key joins nothing
    could_be_parents = [_could_be_parents(ties[place], counts) for place in places]
    edges = _edges(plan.weighting, [blocks[place] for place in places], could_be_parents)
    leader_of = {edge.follower: edge.leader for edge in edges}
    ordered = list(blocks)
    for place, edge in zip(places, edges):
        table, level = edge.follower, 0
        while table in leader_of:
            table, level = leader_of[table], level + 1
            if level > len(blocks):
                raise Refused(f"`{plan.weighting}` needs a tree, but the ties form a loop through {table}. {_ADVICE}")
        ordered[place] = blocks[place].model_copy(update={"moves": edge.follower, "level": level})
    return ordered


def _edges(weighting: str, blocks: Sequence[Block], could_be_parents: list[list[bool]]) -> list[_Edge]:
    edges: dict[int, _Edge] = {}
    children: set[str] = set()
    # Ties whose direction is clear go first. In one between equal grains, a table that has a parent already leads.
    for place in sorted(range(len(blocks)), key=lambda place: all(could_be_parents[place])):
        block, (first_could, second_could) = blocks[place], could_be_parents[place]
        if not (first_could or second_could):
            raise Refused(f"`{weighting}` needs a tree, but in {block.name} neither is a total of the other. {_ADVICE}")
        first_is_parent = first_could and not (second_could and block.tables[1] in children)
        parent, child = block.tables if first_is_parent else block.tables[::-1]
        edge = _Edge(parent, child) if weighting == "top_down" else _Edge(child, parent)
        if child in children:
            raise Refused(f"`{weighting}` needs a tree, but {child} has two different totals. {_ADVICE}")
        if any(edge.follower == known.follower for known in edges.values()):
            raise Refused(f"`{weighting}` needs a tree, but {parent} has two different breakdowns. {_ADVICE}")
        children.add(child)
        edges[place] = edge
    return [edges[place] for place in range(len(blocks))]


def _could_be_parents(tie: Tie, counts: Mapping[str, Floats]) -> list[bool]:
    """A parent has one row for each key. If both have, as with only children, it is the one with less detail."""
    has_single_rows = [
        bool((tie.own_totals(side, counts)[tie.tied] <= 1).all() and (tie.sides[side].shares == 1).all())
        for side in (0, 1)
    ]
    first, second = map(_detail, tie.pairing.coverages)
    if all(has_single_rows) and (first < second or second < first):
        return [first < second, second < first]
    return has_single_rows


def _detail(coverage: Coverage) -> set[str]:
    """Collect the columns that a table can be summed by."""
    periods = GRAINS[GRAINS.index(coverage.grain) :] if coverage.grain else ()
    return {*coverage.layout.labels, *periods}


def moving_matrix(constraints: Constraints) -> sp.csr_array:
    """Give B without the entries of the classes that a constraint may not move. Outside a tree that is B itself."""
    if not any(block.moves for block in constraints.blocks):
        return constraints.matrix
    moving = []
    for block in constraints.blocks:
        rows = constraints.matrix[block.rows]
        moving.append(rows.maximum(0) if block.may_move(sign=1) else rows.minimum(0))
    return sp.vstack(moving, format="csr")


def levels(constraints: Constraints) -> list[Ints]:
    """List the constraints that are settled together, level by level. Outside a tree the list is empty."""
    by_level: dict[int, list[Ints]] = {}
    for block in constraints.blocks:
        if block.moves:
            by_level.setdefault(block.level, []).append(np.arange(block.start, block.stop))
    return [np.concatenate(by_level[level]) for level in sorted(by_level)]


def could_be_a_tree(constraints: Constraints, counts: Floats) -> bool:
    """Say whether every constraint has a single row on one of its sides. `counts` go by column of B."""
    plus, minus = ((sign * constraints.matrix > 0) @ counts for sign in (1, -1))
    return bool((np.minimum(plus, minus) <= 1).all())
