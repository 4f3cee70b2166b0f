"""What joins the solvers, which see only arrays, to a model and its rows. Start at `solving.py`."""
