"""Writes one part of a reconciled table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Floats
from reconciliation.limits import Limits
from reconciliation.model.rows import RowReader
from reconciliation.output.form import OutputForm
from reconciliation.output.splicing import CannotCopy, Splicer
from reconciliation.output.written import part_name
from reconciliation.solvers.passes.answer import TableValues
from reconciliation.sources.parts import Batch, Part, open_bytes
from reconciliation.sources.writer import fast_writer
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import ContentDigest, content_digest


@dataclass(frozen=True, eq=False)
class TableWriter:
    """All that a worker needs to write the parts of one table."""

    reader: RowReader
    values: TableValues
    form: OutputForm
    schema: pa.Schema
    release: Location
    class_cache: Location | None
    limits: Limits


class _Reconciled(NamedTuple):
    delivered: Batch
    values: Floats
    computed: Mapping[str, Floats]  # the columns that the output's steps replace or add


def write_part(writer: TableWriter, part: Part) -> str:
    """Write a part, and return the digest of its file."""
    with (writer.release / part_name(part.table, part.number)).writing() as draft:
        try:
            return _splice(writer, part, draft)
        except CannotCopy:
            return _encode(writer, part, draft)


def _reconciled(writer: TableWriter, part: Part, also: Sequence[str]) -> Iterator[_Reconciled]:
    layout = writer.reader.layout
    values_of = writer.values.of_part(part.number, writer.form.dtype)
    columns = [*also, *writer.values.columns, *writer.form.input_columns(layout)]
    for batch in writer.reader.batches(part, writer.class_cache, columns):
        values = values_of(batch)
        computed: dict[str, Floats] = {}
        for step in writer.form.steps:
            computed.update(step.columns(layout, batch, values, partial(writer.values.unrounded, batch, values)))
        yield _Reconciled(batch.columns, values, computed)


def _splice(writer: TableWriter, part: Part, draft: Path) -> str:
    """Copy the unchanged columns as the bytes that they are, which is much quicker than encoding them again."""
    layout, form = writer.reader.layout, writer.form
    copied = [key for key in part.types if key != layout.value] + ([layout.value] if form.keeps_base else [])
    lacks_columns = any(key not in file.names for file, _ in part.pieces for key in copied)
    if part.filter or lacks_columns or form.replaced_columns(layout):
        raise CannotCopy
    # Ignored columns have not been read yet, and must not be passed on if they are damaged.
    unread = [key for key in part.types if key not in layout.dimensions]
    added = form.added_columns(layout)
    values = ([batch.values, *(batch.computed[name] for name in added)] for batch in _reconciled(writer, part, unread))
    digest = ContentDigest()
    with draft.open("wb") as target:

        def write(data: bytes) -> None:
            target.write(data)
            digest.update(data)

        splicer = Splicer(write, writer.schema, list(part.types).index(layout.value), values, len(added), writer.limits)
        for file, row_groups in part.pieces:
            with open_bytes(part.table, file.entry) as stream:
                splicer.add(stream, row_groups, [file.names[key] for key in copied])
        splicer.finish()
    return str(digest)


def _encode(writer: TableWriter, part: Part, draft: Path) -> str:
    layout, form = writer.reader.layout, writer.form
    labels = {layout.names[key] for key in layout.dimensions}
    spelt_out = {layout.names[key] for key in part.spelt_out}
    with fast_writer(draft, writer.schema, labels, spelt_out) as parquet:
        for delivered, values, computed in _reconciled(writer, part, list(part.types)):
            columns = {key: delivered[key] for key in part.types} | {layout.value: values}
            for key in form.replaced_columns(layout):
                columns[key] = pa.array(computed[key], mask=np.isnan(computed[key]))
            base = [delivered[layout.value]] if form.keeps_base else []
            added = [computed[name] for name in form.added_columns(layout)]
            # One row group for each batch, so that validation can read input and output in step.
            parquet.write_table(pa.table([*columns.values(), *base, *added], schema=parquet.schema), len(values))
    return content_digest(locate(draft))
