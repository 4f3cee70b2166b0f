"""`whole_units`: each row is its optimum rounded up or down, in such a way that the sums still hold.

Start at `step.py`. `rounding.py` rounds the classes' totals, with `totals.py`, and `rows.py` then rounds their rows.
`packs.py` splits the classes whose rows come in cases of several sizes.
"""
