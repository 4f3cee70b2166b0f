"""Minimise ½ Σ w (y − ŷ)² subject to A y = b and bounds. The solvers see arrays, never files."""
