"""A plan's `rules`: linear conditions on sums of any tables. docs/rules.md is the reference."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from reconciliation import limits
from reconciliation.plan.fields import Amount, Labels, NumberOrColumn, Section, Texts
from reconciliation.text import where_text

Unmatched = Literal["refuse", "skip", "zero"]


def _not_zero(factor: float | str) -> float | str:
    if isinstance(factor, float) and abs(factor) < 1 / limits.MAGNITUDE:
        raise ValueError("a factor of zero leaves nothing of the term. Remove the term")
    return factor


class RuleTerm(Section):
    """The sum of some rows of one table, for each key of a rule."""

    table: str
    where: dict[str, Labels] = {}
    factor: Annotated[NumberOrColumn, AfterValidator(_not_zero)] = 1.0
    lag: int = Field(0, ge=-10_000, le=10_000)  # in the rule's periods; 1 takes the period before the key's

    def in_words(self) -> str:
        """Name its rows, as in `sales (channel=online) × litres`."""
        rows = f"{self.table} ({where_text(self.where)})" if self.where else self.table
        return f"{rows} × {self.factor}" if isinstance(self.factor, str) else rows


def _as_terms(terms: Any) -> Any:
    """Read `stock` as `{table: stock}`, and one term as a list of one."""
    items = terms if isinstance(terms, list | tuple) else [terms]
    return [{"table": item} if isinstance(item, str) else item for item in items]


def _as_number_or_terms(target: Any) -> Any:
    if isinstance(target, bool):
        raise ValueError("give a number, or a list of terms")
    if target is None or isinstance(target, int | float):
        return target
    try:
        return float(target)  # YAML reads 5e4 as text
    except (TypeError, ValueError):
        return _as_terms(target)


Terms = Annotated[list[RuleTerm], Field(min_length=1)]
Target = Annotated[Amount | Terms | None, BeforeValidator(_as_number_or_terms)]


class Rule(Section):
    """For each key of `by`, the terms under `sum` must equal a number or other terms, or lie on one side of them."""

    name: str = Field(min_length=1, max_length=200)
    by: Texts = []
    sum: Annotated[Terms, BeforeValidator(_as_terms)]
    equals: Target = None
    at_least: Target = None
    at_most: Target = None
    unmatched: Unmatched | None = None

    @model_validator(mode="after")
    def _check_targets(self) -> Self:
        if (self.equals is not None) == self.is_range:
            raise ValueError("give either `equals`, or one or both of `at_least` and `at_most`")
        if isinstance(self.at_least, float) and isinstance(self.at_most, float) and self.at_least > self.at_most:
            raise ValueError("`at_least` is above `at_most`")
        return self

    @property
    def is_range(self) -> bool:
        return self.at_least is not None or self.at_most is not None

    @property
    def targets(self) -> dict[str, float | list[RuleTerm]]:
        given = {"equals": self.equals, "at_least": self.at_least, "at_most": self.at_most}
        return {end: target for end, target in given.items() if target is not None}

    @property
    def terms(self) -> list[RuleTerm]:
        """Those of all its sides."""
        sides = [self.sum, *(target for target in self.targets.values() if isinstance(target, list))]
        return [term for side in sides for term in side]

    @property
    def tables(self) -> list[str]:
        return list(dict.fromkeys(term.table for term in self.terms))
