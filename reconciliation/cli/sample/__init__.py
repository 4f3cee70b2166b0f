"""Made-up forecasts of five teams, with actuals, at any size and in constant memory."""

from reconciliation.cli.sample.writing import write_sample

__all__ = ["write_sample"]
