"""Solves the normal equations, B diag(variance) Bᵀ x = rhs, which every method needs.

Start at `normal.py`, which factorises the matrix. `matrix_free.py` does without a factorisation, and `choice.py` picks
between the two. `basis.py` serves the last fallback.
"""
