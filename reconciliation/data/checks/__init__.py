"""The checks of one input by itself: unusable rows, exclusions, subtotals and duplicates. `intake.py` runs them."""
