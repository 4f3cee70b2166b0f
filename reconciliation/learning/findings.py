"""What history showed, as a release records it. This imports none of the numerical stack."""

from pydantic import BaseModel

from reconciliation.text import aligned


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
    believed: float | None = None  # how far the weights go from `square_root` toward what was learned
    tables: dict[str, TableFindings] = {}

    def belief_in_words(self) -> str:
        if self.believed is None:  # up to version 1.7.0, all was believed
            return ""
        if not self.believed:
            return "None of it is believed, and `square_root` is used: it would not have gained more than by chance."
        return f"{self.believed:.0%} of it is believed: so much of its past gain over `square_root` is beyond chance."

    def lines(self) -> list[str]:
        """Lay the findings out for a terminal, if there was any history."""
        if not self.snapshots:
            return []
        rows = [["table", "past bias", "corrected by", "own error", "reconciled", "intervals held"]]
        for name, table in self.tables.items():
            changes = ["-" if change is None else f"{change:+z.1%}" for change in (table.runs_high, table.correction)]
            shares = [
                "-" if share is None else f"{share:.1%}" for share in (table.error, table.replayed_error, table.held)
            ]
            rows.append([name, *changes, *shares])
        return aligned(rows)
