"""Reads the cells of a workbook. calamine does that in a process of its own, since on a damaged file it can abort.

Start with `loading.py`, which runs `reader.py` and gets back what `cells.py` defines. A module for each format finds
the marks that calamine does not tell.
"""
