"""Many runs over past snapshots, scored against the actuals and tuned.

Start at `backtest.py` or `tune.py`. Both solve snapshots through `replay.py`, and score them in `scoring.py`.
"""
