"""Whole totals for the classes, which still add up. Like the solvers, this sees arrays and never files."""
