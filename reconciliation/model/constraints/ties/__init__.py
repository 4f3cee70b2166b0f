"""Ties: two tables must agree on each key that they share."""
