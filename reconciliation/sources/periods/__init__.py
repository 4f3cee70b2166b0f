"""Reads the ways in which files spell periods. Start at `spellings.py`, which reads a whole column.

It builds on `labels.py` (one label), `zones.py` and `stamps.py` (timestamps), `civil.py` (the civil calendar) and
`fiscal_years.py`. `headers.py` is for wide tables, whose headers name periods.
"""
