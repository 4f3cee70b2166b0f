"""Guesses a first plan from the files, for `reconcile init`. Start at `drafting.py`, which takes the steps in order.

`inspection.py` reads the files into a `TableDraft` each. `dimensions.py`, `roles.py` and `values.py` guess what the
tables and their columns are for, much of it from `names.py`. `sheets.py`, `calendars.py` and `levels.py` guess the
settings of those names. `plan_text.py` writes the guesses as commented YAML.
"""
