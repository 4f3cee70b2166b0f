"""What a release says about itself. docs/formats.md describes the keys. This imports none of the numerical stack."""

from typing import Literal

from pydantic import BaseModel, JsonValue

from reconciliation.learning.findings import Findings
from reconciliation.model.constraints.blocks import Block, ReviewWarning
from reconciliation.sources.delivered import Delivered
from reconciliation.text import amount


class Check(BaseModel):
    name: str
    meaning: str
    value: float | None  # None where the figure is not a finite number
    limit: float | None  # None where it is only reported
    passed: bool
    detail: str = ""


class Figures(BaseModel):
    """None stands for a figure that is not a finite number."""

    objective: float | None
    residual_norm: float | None
    negative_norm: float | None


class TableFigures(BaseModel):
    rows: int
    base_total: float | None
    total: float | None
    moved: float | None  # the sum of the rows' changes, over the table's volume
    at_bound: int


class SolverRecord(BaseModel):
    """Empty where the run's own record was lost."""

    method: str = ""
    passes: int = 0
    steps: int = 0
    fallbacks: int = 0
    history: list[tuple[int, int, float]] = []  # some of the steps: number, pass and residual


class CapFigures(BaseModel):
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


class RecordedFile(BaseModel):
    bytes: int
    digest: str


class Manifest(BaseModel):
    id: str
    name: str
    version: str
    snapshot: str | None
    created: str
    plan: dict[str, JsonValue]  # as stored, so that listing releases does not depend on parsing their plans
    inputs: dict[str, list[Delivered]]
    stand_ins: dict[str, str]
    overrides: list[str]
    caps: list[CapFigures] = []
    learned: Findings | None = None
    warnings: list[ReviewWarning] = []
    blocks: list[Block]
    notes: list[str]
    tables: dict[str, TableFigures]
    checks: list[Check]
    figures: Figures
    solver: SolverRecord
    timings: dict[str, float]
    files: dict[str, RecordedFile] = {}
