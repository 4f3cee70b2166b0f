"""Minimises ½ Σ w (y − ŷ)² subject to A y = b and bounds. Outside `passes/`, the solvers see arrays, never files.

Start at `problem.py`, for what every method takes and returns. Then read:

- `exact.py` and `newton.py`, the default method on rows in memory. `linear/` solves for its steps, and `fallbacks/`
  takes over when it stalls.
- `refinement.py`, which runs that method on summaries of the rows, and `passes/`, which gathers the summaries.
- `stages.py`, which solves again where some classes only follow the others.
- `paper.py`, the paper's four methods.

docs/method.md has the mathematics.
"""
