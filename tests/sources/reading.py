"""Converts bytes or cells as a table's file would be."""

import io
import zipfile

import openpyxl
import pyarrow.parquet as pq

from reconciliation.limits import DEFAULT_LIMITS
from reconciliation.plan import parse_plan
from reconciliation.sources.sheets import convert
from reconciliation.sources.unpacking import opened
from reconciliation.storage import locate


def converted(folder, content, name="demand.csv", key=None, limits=DEFAULT_LIMITS, **settings):
    """Return the table and the notes. With `key`, the file is a lookup."""
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    file = {"path": str(path), **settings}
    plan = parse_plan({"tables": {"demand": file}, "lookups": [file | {"key": key}] if key else []})
    target = folder / "converted.parquet"
    what = f"demand ({name})"
    planned = plan.lookups[0] if key else plan.tables["demand"]
    with opened(what, locate(path).entry(), limits) as unpacked:
        notes = convert(what, unpacked, planned, plan, locate(target))
    return pq.read_table(target), notes


def read(folder, content, name="demand.csv", **settings):
    return converted(folder, content, name, **settings)[0].to_pydict()


def workbook(rows, change=None, **other_sheets):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for title, other_rows in other_sheets.items():
        sheet = book.create_sheet(title)
        for row in other_rows:
            sheet.append(row)
    if change:
        change(book)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def edited(content, old, new):
    """Return a workbook with some of its XML replaced."""
    buffer = io.BytesIO()
    is_present = False
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            is_present |= old in source.read(name)
            target.writestr(name, source.read(name).replace(old, new))
    assert is_present, old
    return buffer.getvalue()
