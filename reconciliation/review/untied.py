"""A run in which little is tied publishes the teams' numbers as if they had been reconciled."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.model.constraints.blocks import Block, Untied
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.sets import tie_blocks
from reconciliation.model.constraints.ties.to_date import advice_on_begun_periods
from reconciliation.plan import Plan
from reconciliation.remarks import Note, ReviewWarning
from reconciliation.review.evidence import Evidence
from reconciliation.text import amount, listed

_LARGE_SHARE = 1 / 3


def note_ties(plan: Plan, ties: Sequence[Tie], totals: Mapping[str, Floats]) -> Iterator[Note]:
    """Name the tables that no tie or rule includes, and the rows that fill in for another table's."""
    linked = [*(tie.pairing.tables for tie in ties), *(rule.tables for rule in plan.rules)]
    alone = [table for table in plan.tables if not any(table in tables for tables in linked)]
    if alone:
        yield Note(f"No tie includes {', '.join(alone)}.")
    for tie in ties:
        name = " = ".join(tie.pairing.tables)
        tied = tie.tied
        for table, fills in zip(tie.pairing.tables, tie.fills):
            for fill in fills:
                if tied[fill.numbers].any():
                    size = amount(fill.totals(totals, len(tied))[tied].sum())
                    yield Note(f"In {name}, {size} of {fill.table} fill in for rows that {table} lacks.")


def check_untied(evidence: Evidence) -> Iterator[ReviewWarning]:
    """Warn of ties that cover little, and then of any other table that is largely in no tie."""
    tables = list(evidence.surveys)
    if not evidence.blocks:
        text = f"Nothing is tied, so {listed(tables)} would come out as delivered. Check `tables` and `agree`."
        yield ReviewWarning(kind="untied", tables=tables, text=text)
    reported: set[str] = set()
    for block in (block for block in tie_blocks(evidence.blocks) if not block.is_repeat):
        for warning in _check_tie(evidence, block):
            reported.update(warning.tables)
            yield warning
    for table in tables:
        if table not in reported:
            yield from _check_table(evidence, table)


def _check_tie(evidence: Evidence, block: Block) -> Iterator[ReviewWarning]:
    shares = [_share_left_out(block, table) for table in block.tables]
    if not block.size and (any(shares) or not _are_joined(evidence.blocks, *block.tables)):
        finding = f"{' and '.join(block.tables)} have no key in common, so nothing ties them."
    elif min(shares) >= _LARGE_SHARE:
        finding = f"Much of {' and of '.join(block.tables)} is not tied to the other."
    else:
        return
    text = f"{finding} {_reasons([block], block.tables)} {_remedy(evidence.plan, block)}"
    yield ReviewWarning(kind="untied", tables=block.tables, text=text)


def _check_table(evidence: Evidence, table: str) -> Iterator[ReviewWarning]:
    share = min(_share_in_no_tie(evidence, margin.layout.name) for margin in evidence.coverages[table].margins)
    if share >= _LARGE_SHARE:
        text = f"{share:.0%} of the volume of {table} is in no tie. {_reasons(evidence.blocks, [table])}"
        yield ReviewWarning(kind="untied", tables=[table], text=text)


def _is_left_out(untied: Untied) -> bool:
    """Say whether keys are untied although they lie within both horizons."""
    return untied.reason in ("skip", "incomplete")


def _share_left_out(block: Block, table: str) -> float:
    return sum(untied.share for untied in block.untied if untied.table == table and _is_left_out(untied))


def _share_in_no_tie(evidence: Evidence, margin: str) -> float:
    """Count only the volume within the horizon of some tie. Where horizons end is listed, and needs no warning."""
    volume = abs(evidence.totals_by_measure[margin])
    is_within_horizon, is_tied = np.zeros((2, len(volume)), bool)
    for tie in evidence.ties:
        could_be_tied = ~(tie.outside | tie.linked)
        for term in tie.sides:
            if term.margin_name == margin:
                is_within_horizon[term.classes[could_be_tied[term.numbers]]] = True
        for term in (*tie.sides, *tie.fills[0], *tie.fills[1]):
            if term.margin_name == margin:
                is_tied[term.classes[tie.tied[term.numbers]]] = True
    return float(volume[is_within_horizon & ~is_tied].sum() / (volume[is_within_horizon].sum() or 1))


def _are_joined(blocks: Sequence[Block], first: str, second: str) -> bool:
    """Say whether ties lead from one table to the other, as from a short daily table through months to years."""
    reached = {first}
    for _ in blocks:  # no path is longer than that
        for block in blocks:
            if block.size and not reached.isdisjoint(block.tables):
                reached.update(block.tables)
    return second in reached


def _reasons(blocks: Sequence[Block], tables: Sequence[str]) -> str:
    """Say why keys of these tables are untied. Horizons are named only if there is no other reason."""
    reasons: list[Untied] = []
    for block in blocks:
        reasons += [untied for untied in block.untied if untied.table in tables]
    chosen = [untied for untied in reasons if _is_left_out(untied)] or reasons
    return " ".join(untied.in_words() for untied in chosen[:3])


def _remedy(plan: Plan, block: Block) -> str:
    advice = advice_on_begun_periods(plan)
    if advice and {untied.reason for untied in block.untied} == {"horizon"}:
        return f"Check their periods. {advice}"
    return "Check their labels and periods."
