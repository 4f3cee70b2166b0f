"""Forecasts against actuals."""
