"""Reads the ways in which files spell periods. Start at `spellings.py`, which reads a whole column.

It builds on `labels.py` (one label), `zones.py` (timestamps) and `civil.py` (the civil calendar). `headers.py` is for
wide tables, whose headers name periods.
"""
