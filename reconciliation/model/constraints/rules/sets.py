"""Presents a plan's rules as sets of constraints. This is what the rest of the model calls."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, broadcast_if_equal, counting_to, scaled
from reconciliation.compute.arrays.keys import Keys, narrow
from reconciliation.data.laying_out import Need
from reconciliation.data.measures import Factor
from reconciliation.errors import Refused
from reconciliation.model.constraints.blocks import Block, Ends
from reconciliation.model.constraints.rules.keys import RuleKeys
from reconciliation.model.constraints.rules.sales import TermSales, add_sales
from reconciliation.model.constraints.rules.terms import PlacedTerm, place_terms
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.sets import ConstraintSet, Term, disagreement
from reconciliation.model.constraints.ties.horizons import is_one_span, spans_in_words
from reconciliation.plan import Plan
from reconciliation.plan.rules import Rule
from reconciliation.remarks import Refusal, Remark, ReviewWarning

RULE = "rule"


class _Summand(NamedTuple):
    term: Term
    sold: Floats | float  # by key, on the days that are gone


@dataclass(frozen=True, eq=False)
class RuleSet:
    """The terms of `sum`, less those of one target, must lie within the ends."""

    name: str
    own_keys: Keys
    left: Sequence[_Summand]
    right: Sequence[_Summand]
    ends: Ends

    def terms(self) -> Sequence[Term]:
        negated = [term._replace(factor=term.factor.times(Factor(-1.0))) for term, _ in self.right]
        return [*(term for term, _ in self.left), *negated]

    def constant(self) -> Floats:
        left, right = (sum(sold for _, sold in side) for side in (self.left, self.right))
        return np.broadcast_to(np.subtract(left, right, dtype=float), self.own_keys.size)

    def keys(self) -> Keys:
        return self.own_keys

    def block(self, totals: Mapping[str, Floats]) -> Block:
        size = self.own_keys.size
        forecast, target = (
            sum((term.totals(totals, size) + sold for term, sold in side), np.zeros(size))
            for side in (self.left, self.right)
        )
        allowed = np.clip(forecast, target + self.ends.lower, target + self.ends.upper)
        return Block(
            name=self.name,
            kind=RULE,
            tables=list(dict.fromkeys(term.table for term in self.terms())),
            columns=list(self.own_keys.columns),
            totals=[forecast.sum(), allowed.sum()],
            apart=disagreement(forecast, allowed),
        )


def rule_needs(plan: Plan) -> Iterator[Need]:
    for rule in plan.rules:
        for term in rule.terms:
            yield Need(
                term.table,
                f"rules: {rule.name}",
                columns=list(map(plan.column_key, rule.by)),
                labels=plan.by_column_key(term.where),
                factor=Factor.of(term.factor, plan),
            )


def rule_sets(scope: Scope) -> Iterator[ConstraintSet | Remark]:
    for rule in scope.plan.rules:
        name = f"rule `{rule.name}`"
        try:
            placed, sales, on_sales = add_sales(name, place_terms(rule, scope.plan, scope.coverages), scope)
        except Refused as refusal:
            yield Refusal(f"The {name} cannot be applied. {refusal}")
            continue
        keys = RuleKeys.of(placed, rule.unmatched or scope.plan.unmatched)
        remarks, count, limit = [*on_sales, *keys.remarks(name)], int(keys.holds.sum()), scope.limits.constraints
        if any(isinstance(remark, Refusal) for remark in remarks):
            yield from remarks
        elif not count:
            reasons = " ".join(remark.text for remark in remarks)
            yield Refusal(f"The {name} holds for no key. {reasons} Correct its `by` or its tables, or remove it.")
        elif count > limit:
            yield Refusal(f"The {name} takes {count:,} constraints; the limit is {limit:,}. Shorten its `by`.")
        else:
            yield from (*remarks, *_check_horizons(name, placed), *_sets(rule, name, keys, sales))


def _check_horizons(name: str, terms: Sequence[PlacedTerm]) -> Iterator[ReviewWarning]:
    """Without a period under `by`, each term is summed over all of its table's days."""
    whole = {
        placed.term.table: placed.coverage for placed in terms if placed.covered is None and not placed.names_periods
    }
    dated = [coverage for coverage in whole.values() if coverage.span()]
    if len(dated) > 1 and not is_one_span(dated):
        text = (
            f"The {name} has no period under `by`, and its tables cover different days: {spans_in_words(dated)}. "
            "Add a period to `by`, or name the days under `where`."
        )
        yield ReviewWarning(kind="periods", tables=[coverage.table for coverage in dated], text=text)


def _sets(rule: Rule, name: str, keys: RuleKeys, sales: Sequence[TermSales]) -> Iterator[RuleSet | Remark]:
    """Give one set for the targets that are numbers, and one for each that is terms."""
    terms, named = [_Summand(term, 0.0) for term in _terms(keys)], keys.named(np.flatnonzero(keys.holds))
    for of_term in sales:
        if (sold := of_term.by_key(keys.keys.take(np.flatnonzero(keys.holds)))) is not None:
            terms[of_term.term] = terms[of_term.term]._replace(sold=terms[of_term.term].sold + sold)
            yield of_term.note
    left, rest = terms[: len(rule.sum)], terms[len(rule.sum) :]
    numbers = {end: target for end, target in rule.targets.items() if isinstance(target, float)}
    if len(numbers) == len(rule.targets):
        yield RuleSet(name, named, left, [], Ends(**numbers))
        return
    for end, target in rule.targets.items():
        own_name = name if len(rule.targets) == 1 else f"{name} ({end.replace('_', ' ')})"
        if isinstance(target, float):
            yield RuleSet(own_name, named, left, [], Ends(**{end: target}))
        else:
            yield RuleSet(own_name, named, left, rest[: len(target)], Ends(**{end: 0.0}))
            rest = rest[len(target) :]


def _terms(keys: RuleKeys) -> Iterator[Term]:
    constraint_of_key = np.cumsum(keys.holds, dtype=np.int32) - 1
    in_order = counting_to(constraint_of_key[-1] + 1)
    for placed, numbers in zip(keys.terms, keys.numbers):
        entries, counts = placed.entries, keys.holds[numbers] & (placed.selected > 0)
        shares = broadcast_if_equal(scaled(entries.shares, placed.selected)[counts])
        classes, constraints = narrow(entries.classes[counts]), constraint_of_key[numbers[counts]]
        if np.array_equal(constraints, in_order):  # as where each row has a key of its own
            constraints = in_order
        yield Term.of(placed.coverage.layout, classes, constraints, shares, placed.factor)
