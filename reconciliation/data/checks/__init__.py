"""The checks of one input by itself: unusable rows, filters, subtotals and duplicates. `intake.py` runs them."""
