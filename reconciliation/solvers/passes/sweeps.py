"""Presents a model's swept tables to the solver."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property

import numpy as np

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.rows import Rows
from reconciliation.data.inputs import Workspace
from reconciliation.data.rows import as_rows
from reconciliation.limits import BYTES_PER_CLASS
from reconciliation.machine import available_memory
from reconciliation.model.links import shared_keys
from reconciliation.model.model import Model
from reconciliation.model.prepared import Prepared
from reconciliation.solvers.extension import Extension
from reconciliation.solvers.passes.blocks import Blocks
from reconciliation.solvers.passes.sweep_file import SweepFile
from reconciliation.solvers.sweeps.tables import Change, SummedMargin, SweptTable
from reconciliation.sources.parts import Part

_LOADED_BYTES_PER_ROW = 4 * BYTES_PER_CLASS  # with the room that the fallbacks take
_MOST_FILES = 32  # of a table


@contextmanager
def swept_tables(prepared: Prepared, workspace: Workspace) -> Iterator[list[SweptTable]]:
    """Give the swept tables, whose scratch files last as long as the block."""
    swept = prepared.model.columns.further_margins
    with ExitStack() as files:
        yield [_Table(name, prepared, workspace, files) for name in prepared.model.solved_tables if name in swept]


class _Table:
    """A `SweptTable` whose file is written when it is first swept, since a conflict can show without."""

    def __init__(self, name: str, prepared: Prepared, workspace: Workspace, files: ExitStack) -> None:
        self._name, self._prepared, self._workspace, self._files = name, prepared, workspace, files
        self.rows, self.sweeps = prepared.inputs.tables[name].rows, 0
        columns = prepared.model.columns
        self._summaries = [prepared.summaries[margin] for margin in columns.margins_of(name)]
        self.margins: Sequence[SummedMargin] = [
            SummedMargin(columns.numbers(margin), summary.whole_classes, summary.moments)
            for margin, summary in zip(columns.margins_of(name), self._summaries)
        ]

    def sweep(self, prices: Floats, change: Change | None, smoothing: float) -> tuple[Floats, Floats]:
        self.sweeps += 1
        return self._file.sweep(prices, change, smoothing, self._workspace.workers.threads)

    @cached_property
    def _file(self) -> SweepFile:
        model, workspace = self._prepared.model, self._workspace
        shared, keys = shared_keys(model.tables[self._name].margins)
        blocks = Blocks.of(shared, keys, [summary.counts for summary in self._summaries], workspace.limits.block_rows)
        is_tied, columns = model.tied_columns(), [margin.columns for margin in self.margins]
        terms = [
            (margin, measure)
            for margin, numbers in enumerate(columns)
            for measure in range(numbers.shape[1])
            if measure == 0 or is_tied[numbers[:, measure]].any()
        ]
        # They have no names, so that they go with the process however that ends.
        folder, count = workspace.local_spill(), min(workspace.workers.threads, _MOST_FILES)
        files = [self._files.enter_context(tempfile.TemporaryFile(dir=folder)) for _ in range(count)]  # noqa: SIM115
        file = SweepFile(files, blocks, columns, terms)
        file.fill(
            self._prepared.inputs.tables[self._name], model.reader(self._name), workspace.class_cache, workspace.workers
        )
        return file

    def loaded(self) -> Extension | None:
        model, table = self._prepared.model, self._prepared.inputs.tables[self._name]
        limits = self._workspace.limits
        fits = table.rows <= limits.unchecked_classes or table.rows * _LOADED_BYTES_PER_ROW < available_memory()
        if table.rows > limits.classes or not fits:
            return None
        by_part = self._workspace.workers.map(f"Reading {self._name}", _load_part, (model, self._name), table.parts())
        rows, columns, factors = zip(*(batch for batches in by_part for batch in batches))
        return Extension(Rows.joined(list(rows)), np.vstack(columns), np.vstack(factors))


def _load_part(job: tuple[Model, str], part: Part) -> list[tuple[Rows, Ints, Floats]]:
    model, table = job
    batches = model.reader(table).batches(part, None)
    return [(as_rows(batch.centred()), *model.entries_of_rows(table, batch.columns, batch.owner)) for batch in batches]
