"""Delimited text and workbooks, as people save them, turned into Parquet. docs/files.md is the reference."""

from reconciliation.sources.sheets.conversion import convert, preview
from reconciliation.sources.sheets.values import looks_like_number, typed_flags, typed_numbers
from reconciliation.sources.sheets.wide import unpivot

__all__ = ["convert", "looks_like_number", "preview", "typed_flags", "typed_numbers", "unpivot"]
