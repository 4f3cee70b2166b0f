"""Backtests and tuning: many runs, compared."""
