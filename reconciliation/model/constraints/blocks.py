"""A set of constraints as a release records it. This imports none of the numerical stack."""

import math
from typing import Any, NamedTuple

from pydantic import BaseModel, ConfigDict, model_validator

from reconciliation.text import counted

TIE = "tie"
FAR_APART = 1.5  # teams that forecast the same demand seldom differ by more in total


class Ends(NamedTuple):
    """What a sum must come to: one value, or else a range that is open at one end at most."""

    equals: float | None = None
    at_least: float | None = None
    at_most: float | None = None

    @property
    def lower(self) -> float:
        return next((end for end in (self.equals, self.at_least) if end is not None), -math.inf)

    @property
    def upper(self) -> float:
        return next((end for end in (self.equals, self.at_most) if end is not None), math.inf)

    @property
    def is_range(self) -> bool:
        return self.equals is None


class Untied(BaseModel):
    """Keys of one table that a set leaves out, or takes as zero in the other."""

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
    """The consecutive rows of B that one set of constraints has, and all that reports say of it."""

    model_config = ConfigDict(frozen=True)

    name: str
    kind: str  # such as `tie` or `override`
    tables: list[str]  # one for each side: the first counts plus, and any second minus
    is_keyed: bool = True  # if not, it is one constraint, and its name says all
    columns: list[str] = []  # of its keys
    start: int = 0
    stop: int = 0
    equals: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    totals: list[float]  # what its two sides come to in the teams' own numbers
    apart: float  # the sum of the keys' absolute differences, over the mean of the two volumes
    untied: list[Untied] = []
    filled_from: list[str] = []  # other tables, whose rows count on a side that lacks them
    factors: list[str] = []  # in words, for the sides that have one
    shares_of: list[str] = []  # those of its tables that give only shares, so that `totals` and `apart` tell nothing
    moves: str | None = None  # under a tree weighting, the table whose side gives way
    level: int = 0  # and when
    # Merged tables are tied row by row, and have a block for the sums of each margin. The first describes the rows.
    is_merged: bool = False
    merged_on: list[str] = []  # the columns of their keys
    merged_rows: int = 0  # how many are tied

    @model_validator(mode="before")
    @classmethod
    def _upgraded(cls, stored: Any) -> Any:
        """Up to version 1.7.0 a block did not say its kind. There were ties of two tables, and overrides of one."""
        if not isinstance(stored, dict) or "kind" in stored:
            return stored
        if len(stored.get("tables", ())) != 1:
            return stored | {"kind": "tie", "equals": 0.0}
        is_range = stored.get("at_least") is not None or stored.get("at_most") is not None
        total = None if is_range else stored.get("totals", [None])[-1]
        return stored | {"kind": "override", "is_keyed": False, "equals": total}

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def is_rule(self) -> bool:
        """Whether it has many keys, but not the two sides of a tie. Readers then get a summary of those."""
        return self.is_keyed and self.kind != TIE

    @property
    def is_repeat(self) -> bool:
        """Whether an earlier block of the same merged tables has said all that a reader needs."""
        return self.is_merged and not self.merged_on

    @property
    def tied_on(self) -> list[str]:
        return self.merged_on or self.columns

    @property
    def tied_keys(self) -> int:
        return self.merged_rows or self.size

    @property
    def ends(self) -> Ends:
        return Ends(self.equals, self.at_least, self.at_most)

    @property
    def basis(self) -> str:
        """What its keys are, as in `on group, week, with sku × price`."""
        if not self.is_keyed:
            return ""
        factors = f", with {' and '.join(self.factors)}" if self.factors else ""
        return f"on {', '.join(self.tied_on) or 'the grand total'}{factors}"

    def may_move(self, sign: float) -> bool:
        """Say whether the side with this sign may give way."""
        return self.moves is None or (self.moves == self.tables[0]) == (sign > 0)
