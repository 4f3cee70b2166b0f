"""Catalogs and calendars, which give a table more columns.

`joins.py` decides which columns each table gets, and `reading.py` reads the lookups.
"""
