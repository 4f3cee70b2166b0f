"""Ties as sets of constraints: which ones the plan gets, and their terms."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.keys import Keys, narrow
from reconciliation.data.laying_out import Need
from reconciliation.data.measures import Factor
from reconciliation.errors import Refused
from reconciliation.model.constraints.blocks import Block, Ends
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.sets import ConstraintSet, Term, disagreement
from reconciliation.model.constraints.ties.horizons import linked_keys, one_horizon_each
from reconciliation.model.constraints.ties.implied import implied, plainly_implied
from reconciliation.model.constraints.ties.matching import Tie, match
from reconciliation.model.constraints.ties.pairings import Pairing, asked_pairs, pairing_of, weeks_differ
from reconciliation.model.constraints.ties.ragged import Ragged
from reconciliation.model.constraints.ties.to_date import add_sales, describe_sales
from reconciliation.model.constraints.ties.untied import untied_keys
from reconciliation.plan import Plan
from reconciliation.remarks import Note, Refusal, Remark, ReviewWarning

TIE = "tie"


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
                terms.append(Term(term.table, narrow(term.classes), narrow(term.numbers), term.shares, factor))
        return terms

    def constant(self) -> Floats:
        """The sales so far count on the side that begins later."""
        nothing = np.zeros(self.tie.keys.size)
        return (self.tie.sold.get(0, nothing) - self.tie.sold.get(1, nothing))[self.tie.tied]

    def keys(self) -> Keys:
        return self.tie.named_keys(np.flatnonzero(self.tie.tied))

    def block(self, totals: Mapping[str, Floats]) -> Block:
        tie, tied = self.tie, self.tie.tied
        first, second = (tie.totals(side, totals)[tied] for side in (0, 1))
        return Block(
            name=" = ".join(tie.pairing.tables),
            kind=TIE,
            tables=tie.pairing.tables,
            columns=list(map(tie.pairing.coverages[0].layout.name_of, tie.keys.columns)),
            totals=[first.sum(), second.sum()],
            apart=disagreement(first, second),
            untied=untied_keys(tie, totals),
            filled_from=sorted({fill.table for side in tie.fills for fill in side if tied[fill.numbers].any()}),
            factors=[f"{term.table} {term.factor.in_words()}" for term in tie.sides if term.factor != Factor()],
        )


def ties_among(sets: Sequence[ConstraintSet]) -> list[Tie]:
    """Pick out the ties, for the checks that look at both sides of one."""
    return [constraint_set.tie for constraint_set in sets if isinstance(constraint_set, TieSet)]


def tie_blocks(blocks: Sequence[Block]) -> list[Block]:
    """Pick out the blocks of `ties_among`, in the same order."""
    return [block for block in blocks if block.kind == TIE]


def tie_needs(plan: Plan) -> Iterator[Need]:
    """Each side is summed by the columns under `by`, or else by all that the two tables share."""
    for tie in plan.asked_ties:
        for table, other in (tie.tables, tie.tables[::-1]):
            factor = Factor.of(tie.factor.get(table, 1.0), plan)
            if tie.by is None:
                yield Need(table, "by", shared_with=other, factor=factor)
            else:
                yield Need(table, "by", columns=list(map(plan.column_key, tie.by)), factor=factor)


def tie_sets(scope: Scope) -> Iterator[ConstraintSet | Remark]:
    """Build the ties under `agree`. Without that list, build those of all pairs that the others do not imply."""
    pairings, remarks = _pairings(scope)
    yield from remarks

    @cache
    def matched(pairing: Pairing) -> Tie:
        tie = match(pairing)
        if scope.sold:
            add_sales(tie, scope.sold, scope.plan)
        return tie

    try:
        ties, refusals = _ties(scope, pairings, matched)
    except Refused as refusal:
        ties, refusals = [], [Refusal(str(refusal))]
    yield from refusals
    for tie in ties:
        describe_sales(tie, scope.totals)
        yield from map(Note, tie.notes)
        yield from tie.warnings
        yield TieSet(tie)


def implied_ties(scope: Scope, kept: Sequence[Tie]) -> list[Tie]:
    """Match the pairs that hold too, but have no constraints of their own."""
    tied = [tie.pairing.tables for tie in kept]
    return [match(pairing) for pairing in all_pairings(scope) if pairing.tables not in tied]


def all_pairings(scope: Scope) -> list[Pairing]:
    """List what each pair of tables would be tied on, also where other ties imply that."""
    return _pairings(scope)[0]


def _pairings(scope: Scope) -> tuple[list[Pairing], list[Remark]]:
    plan, pairings, remarks = scope.plan, [], list[Remark]()
    daily = [coverage for coverage in scope.coverages.values() if coverage.grain == "date" and plan.agree is None]
    for pair in asked_pairs(plan, scope.coverages):
        try:
            is_linked = any(
                days not in pair.coverages and set(pair.labels) <= set(days.layout.labels) for days in daily
            )
            if is_linked and (difference := weeks_differ(pair)):
                remedy = "If one names its weeks by their last day, set `week_named_by: last` for it."
                remarks.append(Note(f"{difference} {remedy}"))
            else:
                pairings.append(pairing_of(pair))
        except Refused as refusal:
            remarks.append(Refusal(str(refusal)))
    totals = {table: coverage.layout.measures.counted(scope.totals) for table, coverage in scope.coverages.items()}
    warnings: list[ReviewWarning] = []
    pairings = one_horizon_each(pairings, totals, plan.agree is not None, warnings)
    return pairings, [*remarks, *warnings]


def _ties(scope: Scope, pairings: list[Pairing], matched: Callable[[Pairing], Tie]) -> tuple[list[Tie], list[Refusal]]:
    is_listed = scope.plan.agree is not None
    ragged = Ragged(pairings, matched, is_listed)
    ties, refusals, size = list[Tie](), list[Refusal](), 0
    for pairing in pairings:
        if not is_listed and plainly_implied(pairing, ties):
            continue
        try:
            tie = matched(pairing)
            if not is_listed and pairing.is_by_shares:
                tie.linked = linked_keys(tie, scope.coverages.values(), scope.sold)
                if tie.linked.any() and not (tie.tied | tie.one_sided).any():
                    continue
            ragged.complete(tie)
            if is_listed or not implied(tie, ties):
                ties.append(tie)
                size += tie.tied.sum()
        except Refused as refusal:
            refusals.append(Refusal(str(refusal)))
        if size > scope.limits.constraints:
            too_many = Refusal(
                f"Tying {' and '.join(pairing.tables)} takes the plan past the limit of {scope.limits.constraints:,} "
                "constraints. Tie them on fewer columns with `agree` and `by`."
            )
            return [], [*refusals, too_many]
    return ties, refusals
