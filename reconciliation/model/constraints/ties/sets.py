"""Presents ties as sets of constraints. This is what the rest of the model calls."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.keys import Keys, narrow
from reconciliation.data.laying_out import Need
from reconciliation.data.measures import Factor
from reconciliation.model.constraints.blocks import TIE, Block, Ends
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.sets import ConstraintSet, Term, disagreement
from reconciliation.model.constraints.ties.building import build_ties, list_pairings
from reconciliation.model.constraints.ties.matching import Tie, match
from reconciliation.model.constraints.ties.over_time import with_over_time
from reconciliation.model.constraints.ties.pairings import Pairing
from reconciliation.model.constraints.ties.untied import untied_keys
from reconciliation.plan import Plan
from reconciliation.remarks import Remark


@dataclass(frozen=True)
class TieSet:
    """The tied keys of a tie: the first side less the second equals zero."""

    tie: Tie
    ends: Ends = Ends(equals=0.0)

    def terms(self) -> Sequence[Term]:
        tied = self.tie.tied
        constraint_of_key = np.cumsum(tied, dtype=np.int32) - 1
        terms = []
        for side, sign in enumerate((1.0, -1.0)):
            for term in (self.tie.sides[side], *self.tie.fills[side]):
                if not tied.all():
                    term = term.take(tied[term.numbers])
                    term = term._replace(numbers=constraint_of_key[term.numbers])
                factor = term.factor.times(Factor(sign))
                terms.append(term._replace(classes=narrow(term.classes), numbers=narrow(term.numbers), factor=factor))
        return terms

    def constant(self) -> Floats:
        first, second = self.tie.constants
        return (first - second)[self.tie.tied]

    def keys(self) -> Keys:
        return self.tie.named_keys(np.flatnonzero(self.tie.tied))

    def block(self, totals: Mapping[str, Floats]) -> Block:
        tie = self.tie
        tied = tie.tied
        first = tie.totals(0, totals)[tied]
        second = tie.totals(1, totals)[tied]
        layout = tie.pairing.coverages[0].layout
        fills = (*tie.fills[0], *tie.fills[1])
        return Block(
            name=tie.pairing.name,
            kind=TIE,
            tables=tie.pairing.tables,
            columns=[layout.name_of(key) for key in tie.keys.columns],
            totals=[first.sum(), second.sum()],
            apart=disagreement(first, second),
            untied=untied_keys(tie, totals),
            filled_from=sorted({fill.table for fill in fills if tied[fill.numbers].any()}),
            factors=[f"{term.table} {term.factor.in_words()}" for term in tie.sides if term.factor != Factor()],
        )


def tie_needs(plan: Plan) -> Iterator[Need]:
    """Ask that each side can be summed by the columns under `by`, or else by all that the two tables share."""
    for tie in plan.asked_ties:
        for table, other in (tie.tables, tie.tables[::-1]):
            factor = Factor.of(tie.factor.get(table, 1.0), plan)
            if tie.by is None:
                yield Need(table, "by", shared_with=other, factor=factor, tied_to=other)
            else:
                yield Need(table, "by", columns=list(map(plan.column_key, tie.by)), factor=factor, tied_to=other)


def tie_sets(scope: Scope) -> Iterator[ConstraintSet | Remark]:
    for built in build_ties(scope):
        yield TieSet(built) if isinstance(built, Tie) else built


def ties_among(sets: Sequence[ConstraintSet]) -> list[Tie]:
    """Pick out the ties, for the checks that look at both sides of one."""
    return [constraint_set.tie for constraint_set in sets if isinstance(constraint_set, TieSet)]


def tie_blocks(blocks: Sequence[Block]) -> list[Block]:
    """Pick out the blocks of `ties_among`, in the same order."""
    return [block for block in blocks if block.kind == TIE]


def all_pairings(scope: Scope) -> list[Pairing]:
    """List what each pair of tables would be tied on, also where other ties imply that."""
    pairings, _ = list_pairings(scope)
    return pairings


def implied_ties(scope: Scope, kept: Sequence[Tie]) -> list[Tie]:
    """Match the pairs that hold too, but have no constraints of their own."""
    kept_tables = [tie.pairing.tables for tie in kept]
    implied = [pairing for pairing in all_pairings(scope) if pairing.tables not in kept_tables]
    return [with_over_time(match(pairing), scope.coverages) for pairing in implied]
