"""Ties and overrides as a release records them. This imports none of the numerical stack."""

from pydantic import BaseModel

from reconciliation.plan.model import WarningKind
from reconciliation.text import counted

FAR_APART = 1.5  # teams that forecast the same demand seldom differ by more in total


class ReviewWarning(BaseModel):
    """The input may be right, but a planner would want to look first."""

    kind: WarningKind
    tables: list[str]
    text: str


class Untied(BaseModel):
    table: str
    other: str
    reason: str  # horizon, incomplete, skip or zero
    keys: int
    share: float  # of the table's volume
    examples: str

    def in_words(self) -> str:
        size = f"{counted(self.keys, 'key')}, {self.share:.1%} of its volume"
        if self.reason == "horizon":
            return (
                f"{self.table} is not tied to {self.other} for {self.examples}: "
                f"not wholly within both horizons ({size})."
            )
        if self.reason == "incomplete":
            return (
                f"{self.table} is not tied to {self.other} for {self.examples}: one of them lacks rows there that "
                f"another table has, and cannot be told how much ({size})."
            )
        outcome = {
            "skip": "They are left untied.",
            "zero": f"They are taken as zero demand in {self.other}.",
            "refuse": "Tying them would force them to zero.",
        }
        return f"{self.table} has keys that {self.other} lacks: {self.examples} ({size}). {outcome[self.reason]}"


class Block(BaseModel):
    """Consecutive constraints: a tie's, where the first side counts +1 and the second -1, or one override."""

    name: str
    tables: list[str]
    columns: list[str]
    start: int
    stop: int
    totals: list[float]  # of each table's base values, over the tied keys
    apart: float  # the sum of the keys' absolute differences, over the mean of the two volumes
    untied: list[Untied] = []
    filled_from: list[str] = []  # other tables, whose rows count on a side that lacks them
    moves: str | None = None  # under a tree weighting, the table whose side gives way
    level: int = 0  # and when
    factors: list[str] = []  # in words, for the sides that have one
    at_least: float | None = None  # of a cap
    at_most: float | None = None

    @property
    def basis(self) -> str:
        """What a tie is on."""
        factors = f", with {' and '.join(self.factors)}" if self.factors else ""
        return "" if self.is_override else f"on {', '.join(self.columns) or 'the grand total'}{factors}"

    @property
    def is_cap(self) -> bool:
        return self.at_least is not None or self.at_most is not None

    @property
    def is_override(self) -> bool:
        return len(self.tables) == 1
