"""What validation found, as a release records it. This imports none of the numerical stack."""

import math
from typing import Literal

from pydantic import BaseModel

from reconciliation.text import amount, counted, key_text


def finite(value: float) -> float | None:
    """Give None for a figure that JSON cannot hold."""
    return float(value) if math.isfinite(value) else None


class Check(BaseModel):
    name: str
    meaning: str
    value: float | None  # None where the figure is not a finite number
    limit: float | None  # None where it is only reported
    passed: bool
    detail: str = ""

    @staticmethod
    def of(name: str, meaning: str, value: float, limit: float | None, detail: str = "") -> "Check":
        """Compare a figure with its limit. The detail is kept only if it fails, as NaN always does."""
        passed = limit is None or bool(value <= limit)
        return Check(
            name=name,
            meaning=meaning,
            value=finite(value),
            limit=None if limit is None else finite(limit),
            passed=passed,
            detail="" if passed else detail,
        )


class Figures(BaseModel):
    """None stands for a figure that is not a finite number."""

    objective: float | None
    residual_norm: float | None
    negative_norm: float | None


class CapFigures(BaseModel):
    """How a constraint with a range has come out."""

    name: str
    base: float | None  # the team's own total for its rows
    total: float | None
    binds: Literal["at_least", "at_most"] | None
    cost: float | None  # its multiplier's size: how much the objective would fall for each unit more of room

    def in_words(self) -> str:
        figures = f"Its rows were forecast at {amount(self.base or 0)} and end at {amount(self.total or 0)}."
        if self.binds is None:
            return f"has room, and changes nothing. {figures}"
        return f"binds. {figures} Each unit more of room would lower the objective by {self.cost or 0:.3g}."


class KeyFigures(BaseModel):
    """How a rule has come out for one of its keys."""

    key: dict[str, str]
    miss: float | None  # how far the teams' own numbers were above what it allows, or below if negative
    cost: float | None  # as that of a cap


class RuleFigures(BaseModel):
    """How a rule has come out. It can have millions of keys, so only the costliest are listed."""

    name: str
    keys: int
    broken: int  # keys for which the teams' own numbers did not meet it
    binding: int  # keys for which it moves the plan
    costliest: list[KeyFigures]

    def in_words(self) -> str:
        if not self.binding:
            return f"changes nothing in its {counted(self.keys, 'key')}."
        first = self.costliest[0]
        where = f" for {key_text(first.key)}" if first.key else ""
        return (
            f"binds in {self.binding:,} of {counted(self.keys, 'key')}, and the teams' numbers broke it in "
            f"{self.broken:,}. It costs most{where}: a unit more of room would lower the objective "
            f"by {first.cost or 0:.3g}."
        )
