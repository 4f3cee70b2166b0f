"""What the inputs hold: their columns, periods, classes and totals.

Start at `intake.py`, the door through which all rows come in. It lays `layout.py` over a pinned table, and surveys it.
"""
