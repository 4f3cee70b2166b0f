"""What a release says about itself. docs/formats.md describes the keys. This imports none of the numerical stack."""

from pydantic import BaseModel, JsonValue

from reconciliation.learning.findings import Findings
from reconciliation.model.constraints.blocks import Block
from reconciliation.output.validation.figures import CapFigures, Check, Figures, RuleFigures
from reconciliation.remarks import ReviewWarning
from reconciliation.solvers.record import SolverRecord
from reconciliation.sources.delivered import Delivered


class TableFigures(BaseModel):
    rows: int
    base_total: float | None
    total: float | None
    moved: float | None  # the sum of the rows' changes, over the table's volume
    at_bound: int
    over_time: str = "sum"  # how its periods make the two totals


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
    rules: list[RuleFigures] = []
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

    @property
    def older_tables(self) -> list[str]:
        """Name the tables that come from an earlier snapshot, apart from those that a warning names."""
        warned = [warning.tables for warning in self.warnings if warning.kind == "stand_in"]
        return [
            f"{table} has nothing newer, so the snapshot of {date} stands in."
            for table, date in self.stand_ins.items()
            if [table] not in warned
        ]
