"""The sections of a plan that say where a run works, what it writes, and what it must meet."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from reconciliation.plan.fields import Labels, NonNegative, Positive, Section, as_texts
from reconciliation.remarks import WarningKind


class Output(Section):
    """What the reconciled tables hold."""

    base: bool = True
    dtype: Literal["float64", "float32"] = "float64"
    whole_units: bool = False
    quantiles: Annotated[list[Annotated[float, Field(ge=1e-4, le=1 - 1e-4)]], Field(max_length=99)] = []

    @field_validator("quantiles")
    @classmethod
    def _in_order(cls, levels: list[float]) -> list[float]:
        return sorted({round(level, 6) for level in levels})

    @property
    def proven_dtype(self) -> str:
        """The type of the values whose optimality is proven. Whole units are rounded from an optimum in full."""
        return "float64" if self.whole_units else self.dtype


class Validation(Section):
    """The tolerances that a result must meet, and what a warning does to it."""

    coherence: Positive | None = None
    bounds: NonNegative = 0.0
    optimality: Positive = 1e-6
    change: NonNegative | None = None
    warnings: Literal["publish", "refuse"] = "publish"
    accept: Annotated[list[WarningKind], BeforeValidator(as_texts)] = []


class Spot(Section):
    """The EC2 instances on which some stages run."""

    launch_template: str = Field(min_length=3, max_length=128)  # its name or id
    instance_types: Annotated[Labels, Field(max_length=100)]
    subnets: Labels
    stages: list[Literal["constraints", "solve", "validate"]] = ["solve"]
    on_demand_fallback: bool = False
    deadline_minutes: float = Field(240.0, gt=0, le=7 * 24 * 60)
    max_interruptions: int = Field(5, ge=0)
    python: str | None = Field(None, pattern=r"^/[^\x00]{1,500}$")  # one on the image that has the dependencies


class Compute(Section):
    """Where the work is done."""

    threads: int | None = Field(default=None, ge=1, le=1024)
    dask: str | None = None
    spot: Spot | None = None
