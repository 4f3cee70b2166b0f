"""The order in which `top_down` and `bottom_up` settle a tree of tables.

They are the limits of weights that grow without bound from level to level. In the limit each level is settled
before the next has any say, so the levels are solved one after another and no huge weight is needed.
"""

from collections.abc import Mapping, Sequence

from reconciliation.compute.arrays import Floats
from reconciliation.errors import Refused
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.plan import GRAINS


def order_tree(weighting: str, ties: Sequence[Tie], blocks: Sequence[Block], counts: Mapping[str, Floats]) -> None:
    """Set which table gives way in each block, and at what level."""
    advice = "Name a tree's ties under `agree`, the parent first, or use `proportional` with a high importance."
    single = [_could_be_parents(tie, counts) for tie in ties]
    parents: dict[str, str] = {}
    leaders: dict[str, str] = {}
    # Ties whose direction is clear go first. In one between equal grains, a table that has a parent already leads.
    for block, sides in sorted(zip(blocks, single), key=lambda pair: all(pair[1])):
        if not any(sides):
            raise Refused(f"`{weighting}` needs a tree, but in {block.name} neither is a total of the other. {advice}")
        first_leads = sides[0] and not (sides[1] and block.tables[1] in parents)
        parent, child = block.tables if first_leads else block.tables[::-1]
        leader, block.moves = (parent, child) if weighting == "top_down" else (child, parent)
        if child in parents or block.moves in leaders:
            twice, role = (child, "totals") if child in parents else (parent, "breakdowns")
            raise Refused(f"`{weighting}` needs a tree, but {twice} has two different {role}. {advice}")
        parents[child], leaders[block.moves] = parent, leader
    for block in blocks:
        table = block.moves
        while table in leaders:
            table, block.level = leaders[table], block.level + 1
            if block.level > len(blocks):
                raise Refused(f"`{weighting}` needs a tree, but the ties form a loop through {table}. {advice}")


def _could_be_parents(tie: Tie, counts: Mapping[str, Floats]) -> list[bool]:
    """A parent has one row for each key. If both have, as with only children, it is the one with less detail."""
    single = [
        bool((tie.own_totals(side, counts)[tie.tied] <= 1).all() and (tie.sides[side].coefficients == 1).all())
        for side in (0, 1)
    ]
    first, second = (
        {*one.layout.labels, *GRAINS[GRAINS.index(one.grain) if one.grain else len(GRAINS) :]}
        for one in tie.pairing.coverages
    )
    return [first < second, second < first] if all(single) and (first < second or second < first) else single
