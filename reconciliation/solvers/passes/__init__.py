"""The passes over the rows that feed the solvers. Start at `solving.py`."""
