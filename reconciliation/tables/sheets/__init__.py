"""Delimited text and workbooks, as people save them, turned into Parquet. docs/files.md is the reference."""

from reconciliation.tables.sheets.conversion import convert, preview
from reconciliation.tables.sheets.values import looks_like_number, typed_flags, typed_numbers
from reconciliation.tables.sheets.wide import unpivot

__all__ = ["convert", "looks_like_number", "preview", "typed_flags", "typed_numbers", "unpivot"]
