"""The planner's pages, as HTML without scripts. Whoever serves them sees to the login and starts the runs.

Start at `frame.py`, which every page builds on. The other files are one page each, with a template of the same job.
"""
