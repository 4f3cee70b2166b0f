"""Catalogs and calendars, which give a table more columns."""
