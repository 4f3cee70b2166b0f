"""Writes made-up forecasts of five teams, with actuals, at any size and in constant memory. Start at `writing.py`.

`world.py` has the true demand, `teams.py` makes each team's forecast of it, and `writing.py` lays out the files.
"""

from reconciliation.cli.sample.writing import write_sample

__all__ = ["write_sample"]
