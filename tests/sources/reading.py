"""Converts bytes or cells as a table's file would be."""

import io
import zipfile

import openpyxl
import pyarrow.parquet as pq

from reconciliation.plan import parse_plan
from reconciliation.sources.sheets import convert
from reconciliation.sources.unpacking import opened
from reconciliation.storage import locate


def converted(folder, content, name="demand.csv", key=None, **settings):
    """The table and the notes. With `key`, the file is a lookup."""
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    file = {"path": str(path), **settings}
    plan = parse_plan({"tables": {"demand": file}, "lookups": [file | {"key": key}] if key else []})
    target = folder / "converted.parquet"
    with opened(what := f"demand ({name})", locate(path).entry()) as content:
        notes = convert(what, content, (plan.lookups or [plan.tables["demand"]])[0], plan, locate(target))
    return pq.read_table(target), notes


def read(folder, content, name="demand.csv", **settings):
    return converted(folder, content, name, **settings)[0].to_pydict()


def workbook(rows, change=None, **other_sheets):
    book = openpyxl.Workbook()
    for sheet, cells in [
        (book.active, rows),
        *((book.create_sheet(name), each) for name, each in other_sheets.items()),
    ]:
        for row in cells:
            sheet.append(row)
    if change:
        change(book)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def edited(content, old, new):
    """A workbook with some of its XML replaced."""
    buffer, found = io.BytesIO(), False
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            found |= old in source.read(name)
            target.writestr(name, source.read(name).replace(old, new))
    assert found, old
    return buffer.getvalue()
