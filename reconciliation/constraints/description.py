"""What a release says of its constraints. This imports none of the numerical stack."""

from pydantic import BaseModel

from reconciliation.constraints.layout import Layout


class Untied(BaseModel):
    table: str
    other: str
    reason: str  # horizon, skip or zero
    keys: int
    share: float  # of the table's volume
    examples: str


class Block(BaseModel):
    """Consecutive constraints: a tie's, where the first table counts +1 and the second -1, or one override."""

    name: str
    tables: list[str]
    columns: list[str]
    start: int
    stop: int
    totals: list[float]  # of each table's base values, over the tied keys
    apart: float  # the sum of the keys' absolute differences, over the mean of the two volumes
    untied: list[Untied] = []
    moves: str | None = None  # under a tree weighting, the one table that gives way
    level: int = 0  # and when

    @property
    def is_override(self) -> bool:
        return len(self.tables) == 1


class Description(BaseModel):
    layouts: dict[str, Layout]
    blocks: list[Block]
    notes: list[str]
