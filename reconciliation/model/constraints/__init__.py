"""The constraints. There is one form of them: lower ≤ Σ terms + constant ≤ upper, for each key of a named set.

Start at `sets.py`, which defines that form. `kinds.py` lists what builds such sets: `ties/` and `overrides.py`.
`assembly.py` turns them into the matrix B.
"""
