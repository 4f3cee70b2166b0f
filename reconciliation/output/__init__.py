"""Writes the reconciled tables, and proves them right from the files.

Start at `write.py`, and then `validation/`. What a plan adds to the plain optimum is a step: see `step.py`.
"""
