"""What history showed, as a release records it. This imports none of the numerical stack."""

from pydantic import BaseModel


class TableFindings(BaseModel):
    """None stands for what the actuals cannot tell."""

    periods: int = 0  # whose actuals are known
    runs_high: float | None = None  # Σ forecast / Σ actual − 1
    error: float | None = None  # Σ |error| / Σ actual, of its classes
    replayed_error: float | None = None  # the same under `learned`, each time from what was known then
    correction: float | None = None  # of its total, for its bias
    matched: float | None = None  # the share of its classes' actuals that meets one of its rows
    held: float | None = None  # the share of later actuals that lay between its outer quantiles


class Findings(BaseModel):
    snapshots: list[str] = []
    power: float | None = None  # of the variances
    shared: float | None = None  # the share of the factors' variance that is believed
    tables: dict[str, TableFindings] = {}
