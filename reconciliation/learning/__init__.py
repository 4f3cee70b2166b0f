"""From the teams' past errors to weights, corrections and quantiles.

Start at `learn.py`. `loading.py` reads the past snapshots, and `past.py` puts them beside the actuals. The statistics
are in `errors.py`, `candidates.py`, `blending.py` and `quantiles.py`, which see only arrays.
`cells.py` weighs the tables that are swept.
"""
