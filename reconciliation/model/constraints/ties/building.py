"""Runs the steps that make a plan's ties, in the order that the package's docstring gives."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from reconciliation.data.over_time import shares_in_horizon
from reconciliation.errors import Refused
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.ties.horizons import one_horizon_each, with_linked_keys
from reconciliation.model.constraints.ties.implied import is_implied, is_plainly_implied
from reconciliation.model.constraints.ties.matching import Tie, match
from reconciliation.model.constraints.ties.over_time import check_over_time_is_alike, with_over_time
from reconciliation.model.constraints.ties.pairings import Pairing, find_week_mismatch, pairing_of
from reconciliation.model.constraints.ties.pairs import Pair, asked_pairs
from reconciliation.model.constraints.ties.ragged import RaggedBranches
from reconciliation.model.constraints.ties.to_date import TieWithSales, add_sales, describe_sales
from reconciliation.model.constraints.ties.twins import Twins
from reconciliation.remarks import Note, Refusal, Remark


def build_ties(scope: Scope) -> Iterator[Tie | Remark]:
    """Build the ties under `agree`. Without that list, build those of all pairs that the others do not imply."""
    pairings, remarks = list_pairings(scope)
    yield from remarks
    yield from check_over_time_is_alike(scope.plan, pairings, scope.coverages)
    try:
        builder = _TieBuilder(scope, pairings)
    except Refused as refusal:
        yield Refusal(str(refusal))
        return
    ties, refusals = builder.build_all()
    yield from refusals
    for tie in ties:
        yield from _note_unlike_times(tie.pairing)
        yield from builder.matched(tie.pairing).notes
        yield from describe_sales(tie, scope.totals)
        try:
            yield with_over_time(tie, scope.coverages)
        except Refused as refusal:
            yield Refusal(str(refusal))


def list_pairings(scope: Scope) -> tuple[list[Pairing], list[Remark]]:
    """Say what each pair of tables would be tied on, and why any pair cannot be tied."""
    pairings = []
    remarks: list[Remark] = []
    for pair in asked_pairs(scope.plan, scope.coverages):
        try:
            # Weeks that begin on different days need no tie of their own if both meet a daily table.
            mismatch = find_week_mismatch(pair) if _is_linked_by_days(pair, scope) else None
            if mismatch:
                remedy = "If one names its weeks by their last day, set `week_named_by: last` for it."
                remarks.append(Note(f"{mismatch.in_words()} {remedy}"))
            else:
                pairings.append(pairing_of(pair))
        except Refused as refusal:
            remarks.append(Refusal(str(refusal)))
    totals = {
        table: float((coverage.layout.measures.counted(scope.totals) * shares_in_horizon(coverage)).sum())
        for table, coverage in scope.coverages.items()
        if not scope.plan.tables[table].shares
    }
    pairings, warnings = one_horizon_each(pairings, scope.coverages, totals, is_listed=scope.plan.agree is not None)
    return pairings, [*remarks, *warnings]


def _note_unlike_times(pairing: Pairing) -> Iterator[Note]:
    have_times = all(coverage.times_of_day for coverage in pairing.coverages)
    if have_times and not pairing.names_columns and not pairing.divisions[0].by_time_of_day:
        tables = " and ".join(pairing.tables)
        yield Note(f"{tables} are tied by whole days, since the times of day of neither add up to those of the other.")


def _is_linked_by_days(pair: Pair, scope: Scope) -> bool:
    """Say whether both tables are tied to a third one, which is by date and has all the labels that they share."""
    if scope.plan.agree is not None:
        return False
    third_tables = [coverage for coverage in scope.coverages.values() if coverage.table not in pair.tables]
    return any(third.grain == "date" and set(pair.labels) <= set(third.layout.labels) for third in third_tables)


class _BuiltTies(NamedTuple):
    ties: list[Tie]
    refusals: list[Refusal]


class _TieBuilder:
    """Builds ties one after the other. It matches a pairing at most once, and only if needed, since that is slow."""

    def __init__(self, scope: Scope, pairings: Sequence[Pairing]) -> None:
        self._scope = scope
        self._pairings = pairings
        self._is_listed = scope.plan.agree is not None
        self._matched: dict[Pairing, TieWithSales] = {}
        skipping = [self.matched(pairing).tie for pairing in pairings if pairing.unmatched == "skip"]
        self._ragged = RaggedBranches(pairings, skipping, self._is_listed)

    def matched(self, pairing: Pairing) -> TieWithSales:
        if pairing not in self._matched:
            sold = self._scope.sold if pairing.over_time == "sum" else None
            self._matched[pairing] = add_sales(match(pairing), sold, self._scope.plan)
        return self._matched[pairing]

    def build_all(self) -> _BuiltTies:
        """Go on past a pairing that is refused, but give no ties at all once they pass the limit."""
        ties: list[Tie] = []
        refusals: list[Refusal] = []
        constraints = 0
        limit = self._scope.limits.constraints
        twins = Twins()
        for pairing in self._pairings:
            may_be_implied = not self._is_listed and not pairing.is_merged
            if may_be_implied and twins.is_settled(pairing):
                continue
            try:
                tie = self._build_if_needed(pairing, ties)
            except Refused as refusal:
                refusals.append(Refusal(str(refusal)))
                continue
            if may_be_implied:
                twins.add(pairing, tie)
            if tie is None:
                continue
            ties.append(tie)
            constraints += tie.tied.sum()
            if constraints > limit:
                too_many = Refusal(
                    f"Tying {' and '.join(pairing.tables)} takes the plan past the limit of {limit:,} constraints. "
                    "Tie them on fewer columns with `agree` and `by`."
                )
                return _BuiltTies([], [*refusals, too_many])
        return _BuiltTies(ties, refusals)

    def _build_if_needed(self, pairing: Pairing, earlier: Sequence[Tie]) -> Tie | None:
        """Build one tie, or give None if it adds nothing to the others. A tie that the plan lists is always built."""
        if pairing.is_merged:  # a key is a row, of which no part can be lacking
            return self.matched(pairing).tie
        if self._is_listed:
            return self._ragged.complete(self.matched(pairing).tie)
        if is_plainly_implied(pairing, earlier):
            return None
        tie = self.matched(pairing).tie
        if pairing.is_by_shares:
            tie = with_linked_keys(tie, self._scope.coverages.values(), self._scope.sold)
            if tie.linked.any() and not (tie.tied | tie.one_sided).any():
                return None
        tie = self._ragged.complete(tie)
        return None if is_implied(tie, earlier) else tie
