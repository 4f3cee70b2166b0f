"""Asks whether the problem is the one that the planner meant, with one check a file.

A check is a generator that yields remarks and changes nothing. One that needs to see rows has the survey gather what
it needs, so the review takes no pass of its own. Start with `problem.py`, which lists the checks of the ties and
their gatherers. `settings.py`, `sizes.py` and `column_names.py` run before those, and `outcome.py` after the solve.
"""
