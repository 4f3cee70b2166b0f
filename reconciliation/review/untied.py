"""A run in which little is tied publishes the teams' numbers as if they had been reconciled."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.sets import tie_blocks
from reconciliation.remarks import Note
from reconciliation.review.evidence import Evidence, Review
from reconciliation.text import amount, listed

_LARGE_SHARE = 1 / 3


def note_ties(ties: Sequence[Tie], tables: Sequence[str], totals: Mapping[str, Floats]) -> Iterator[Note]:
    """Name the tables that no tie includes, and the rows that fill in for another table's."""
    alone = [table for table in tables if not any(table in tie.pairing.tables for tie in ties)]
    if alone:
        yield Note(f"No tie includes {', '.join(alone)}.")
    for tie in ties:
        name, tied = " = ".join(tie.pairing.tables), tie.tied
        for table, fills in zip(tie.pairing.tables, tie.fills):
            for fill in fills:
                if tied[fill.numbers].any():
                    size = amount(fill.totals(totals, len(tied))[tied].sum())
                    yield Note(f"In {name}, {size} of {fill.table} fill in for rows that {table} lacks.")


def check_untied(evidence: Evidence, review: Review) -> None:
    if not evidence.blocks:
        text = f"Nothing is tied, so {listed(evidence.totals)} would come out as delivered. Check `tables` and `agree`."
        review.warn("untied", list(evidence.totals), text)
    reported = set()
    for block in tie_blocks(evidence.blocks):
        shares = [
            sum(one.share for one in block.untied if one.table == table and _is_left(one.reason))
            for table in block.tables
        ]
        if block.start == block.stop and (any(shares) or not _are_joined(evidence.blocks, *block.tables)):
            finding = f"{' and '.join(block.tables)} have no key in common, so nothing ties them."
        elif min(shares) >= _LARGE_SHARE:
            finding = f"Much of {' and of '.join(block.tables)} is not tied to the other."
        else:
            continue
        reported.update(block.tables)
        review.warn("untied", block.tables, f"{finding} {_reasons([block], block.tables)} {_remedy(block, review)}")
    for table in (table for table in evidence.totals if table not in reported):
        if (share := _untied_share(evidence, table)) >= _LARGE_SHARE:
            reasons = _reasons(evidence.blocks, [table])
            review.warn("untied", [table], f"{share:.0%} of the volume of {table} is in no tie. {reasons}")


def _remedy(block: Block, review: Review) -> str:
    if review.plan.is_to_date or any(one.reason != "horizon" for one in block.untied) or not block.untied:
        return "Check their labels and periods."
    return "Check their periods. One that has begun can be tied with `to_date: true` under `actuals`."


def _are_joined(blocks: list[Block], first: str, second: str) -> bool:
    """As a short daily table and a yearly one are, through a monthly one."""
    reached = {first}
    for _ in blocks:
        reached = reached.union(*(one.tables for one in blocks if one.stop > one.start and reached & {*one.tables}))
    return second in reached


def _is_left(reason: str) -> bool:
    return reason in ("skip", "incomplete")


def _reasons(blocks: list[Block], tables: list[str]) -> str:
    found = [one for block in blocks for one in block.untied if one.table in tables]
    return " ".join(one.in_words() for one in ([one for one in found if _is_left(one.reason)] or found)[:3])


def _untied_share(evidence: Evidence, table: str) -> float:
    """Of the volume within the horizon of some tie. Where horizons end is listed, and no cause for a warning."""
    volume = abs(evidence.totals[table])
    within, tied = np.zeros((2, len(volume)), bool)
    for tie, side in evidence.sides_of(table):
        within[tie.sides[side].classes[~(tie.outside | tie.linked)[tie.sides[side].numbers]]] = True
    for tie in evidence.ties:
        for term in (term for term in (*tie.sides, *tie.fills[0], *tie.fills[1]) if term.table == table):
            tied[term.classes[tie.tied[term.numbers]]] = True
    return float(volume[within & ~tied].sum() / (volume[within].sum() or 1))
