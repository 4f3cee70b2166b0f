"""`whole_units`: each row is its optimum rounded up or down, in such a way that the sums still hold.

Start at `step.py`, and go on to `rounding.py`. A table with classes goes through `classed.py` and `rows.py`, and a
swept one through `diffusion.py`. `totals.py` rounds what they leave open. `packs.py` is for cases of several sizes.
"""
