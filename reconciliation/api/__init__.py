"""The Python functions that `reconciliation` exports.

`frames.py` reconciles tables in memory, `series.py` and `matrices.py` take arrays, and `stored.py` opens a release's A.
"""
