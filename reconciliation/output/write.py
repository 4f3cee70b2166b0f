"""The pass that writes the reconciled tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays._write import fill_values
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.data.class_cache import classified
from reconciliation.data.layout import Layout
from reconciliation.data.scanner import Scanner, priced
from reconciliation.output.quantiles import Quantiles, moved_band
from reconciliation.output.splicing import CannotCopy, Splicer
from reconciliation.output.whole_units.rows import PartRounder, Rounding
from reconciliation.output.whole_units.totals import Quota
from reconciliation.output.written import part_name
from reconciliation.plan.model import Output
from reconciliation.sources.parts import Batch, Part, PinnedTable, length, open_bytes
from reconciliation.sources.writer import fast_writer
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import ContentDigest, content_digest


@dataclass(frozen=True)
class Writing:
    scanner: Scanner
    shadow_price: Floats  # by class, over the table's importance
    schema: pa.Schema
    release: Location
    cache: Location
    rounding: Rounding | None = None
    quantiles: Quantiles | None = None


Given = Floats | Quota | None  # a part's values where they do not follow from the dual, or its share of the whole units


def output_bytes(source: PinnedTable, layout: Layout, output: Output) -> int:
    """About how much the reconciled table will take."""
    kind = source.types[layout.value]
    base = source.rows * (kind.byte_width if pa.types.is_floating(kind) else 1)
    labels = max(sum(file.entry.size for file in source.files) - base, 0)
    return (
        labels
        + base * output.base
        + source.rows * (1 + len(output.quantiles)) * pa.type_for_alias(output.dtype).byte_width
    )


def output_schema(source: PinnedTable, layout: Layout, output: Output) -> pa.Schema:
    """The columns as they were delivered, with the reconciled value in place of the base, which follows them."""
    columns = {column.name: column.with_name(layout.names[column.name]) for column in source.columns}
    base = columns[layout.value].with_name(layout.base_name)
    columns[layout.value] = pa.field(layout.names[layout.value], pa.type_for_alias(output.dtype), nullable=False)
    columns |= {key: pa.field(layout.names[key], pa.type_for_alias(output.dtype)) for key in layout.band}
    quantiles = (columns[layout.value].with_name(name) for name in layout.quantile_names)
    return pa.schema([*columns.values(), *([base] if output.base else []), *quantiles])


def write_part(job: Writing, item: tuple[Part, Given]) -> str:
    """Write one part, with the given values or else those that follow from the dual, and return its digest."""
    part, given = item
    with (job.release / part_name(part.table, part.number)).writing() as draft:
        try:
            return _splice(job, part, given, draft)
        except CannotCopy:
            return _encode(job, part, given, draft)


def optimum(scanner: Scanner, shadow_price: Floats, batch: Batch, local: Ints, classes: Ints, dtype: str) -> Floats:
    """The values that follow from the dual."""
    values, prices = batch_array(len(local), dtype), priced(shadow_price, local, classes, scanner.factors(batch))
    fill_values(scanner.row_columns(batch, local, classes), *prices, values)
    return values


def _origins(job: Writing, part: Part) -> list[str | None]:
    """For each column of the output but the quantiles, the key of the one that it copies, or None for the value."""
    layout, value = job.scanner.layout, job.scanner.layout.value
    return [*(None if key == value else key for key in part.types), value][: len(job.schema) - len(layout.quantiles)]


def _with_values(job: Writing, part: Part, given: Given, columns: Sequence[str]) -> Iterator[tuple[Batch, Floats]]:
    """The values are the first row, and their quantiles the further ones."""
    layout = job.scanner.layout
    done, dtype = 0, f"float{job.schema.field(layout.names[layout.value]).type.bit_width}"
    if isinstance(given, Quota):
        assert job.rounding is not None
        rounder = PartRounder(job.rounding, given)
        columns = [*columns, *layout.within_class]
    for batch, local, classes in classified(job.scanner, job.cache, part, columns):
        if given is None:
            values = optimum(job.scanner, job.shadow_price, batch, local, classes, dtype)
        elif isinstance(given, Quota):
            values = rounder.values(batch, local, classes).astype(dtype, copy=False)
        else:
            values = given[done : (done := done + length(batch))].astype(dtype, copy=False)
        if job.quantiles:
            yield (
                batch,
                job.quantiles.beside(values, batch, job.scanner.row_columns(batch, local, classes), local, classes),
            )
        else:
            yield batch, values[None]


def _splice(job: Writing, part: Part, given: Given, draft: Path) -> str:
    layout, origins, digest = job.scanner.layout, _origins(job, part), ContentDigest()
    copied = [key for key in origins if key is not None]
    lacks_columns = any(key not in file.names for file, _ in part.pieces for key in copied)
    if part.exclude or lacks_columns or layout.band:
        raise CannotCopy
    # Ignored columns have not been read yet, and must not be passed on if they are damaged.
    read = [key for key in part.types if key not in layout.dimensions or key in layout.number_columns]
    with draft.open("wb") as target:

        def write(data: bytes) -> None:
            target.write(data)
            digest.update(data)

        values = (some for _, some in _with_values(job, part, given, read))
        splicer = Splicer(write, job.schema, origins.index(None), values, len(layout.quantiles))
        for file, some in part.pieces:
            with open_bytes(part.table, file.entry) as stream:
                splicer.add(stream, some, [file.names[key] for key in copied])
        splicer.finish()
    return str(digest)


def _encode(job: Writing, part: Part, given: Given, draft: Path) -> str:
    layout, origins = job.scanner.layout, _origins(job, part)
    labels, spelt_out = ({layout.names[key] for key in keys} for keys in (layout.dimensions, part.spelt_out))
    with fast_writer(draft, job.schema, labels, spelt_out) as writer:
        for batch, (values, *quantiles) in _with_values(job, part, given, list(part.types)):
            batch = batch | moved_band(layout, batch, values)
            columns = [values if key is None else batch[key] for key in origins] + quantiles
            # One row group for each batch, so that validation can read input and output in step.
            writer.write_table(pa.table(columns, schema=writer.schema), len(values))
    return content_digest(locate(draft))
