"""What the solver minimises: ½ Σ (y − centre)² / variance, with each y within its bounds.

An ordered list of adjustments gives each row its centre, variance and bounds. Start at `adjustment.py`, which says what
an adjustment can do. `objective.py` has the list, and every other file is one kind.
"""
