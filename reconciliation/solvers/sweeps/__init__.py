"""Newton's method where some tables' rows are swept, since no summary by classes can stand for them.

Start at `tables.py`, which says what the solver knows of such a table, and then read `solver.py`. `steps.py` solves for
Newton's steps, and `pinned.py` finds the usual conflict without any sweep.
"""
