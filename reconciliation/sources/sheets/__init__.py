"""Turns delimited text and workbooks, as people save them, into Parquet. docs/files.md is the reference.

Start with `conversion.py`. `delimited.py` and `workbook.py` each give a `Sheet`: `header.py` finds its header, and
`body.py` its rows of data. `measures.py` then reads the numbers, and `pivots.py` and `wide.py` undo a layout.
"""

from reconciliation.sources.sheets.conversion import convert, preview
from reconciliation.sources.sheets.values import looks_like_number, typed_flags, typed_numbers
from reconciliation.sources.sheets.wide import unpivot

__all__ = ["convert", "looks_like_number", "preview", "typed_flags", "typed_numbers", "unpivot"]
