"""Picks single rows out of the actuals: the few that cannot be taken as their classes' totals have them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays.keys import KeyIndex, Keys
from reconciliation.compute.workers import Pass, Workers
from reconciliation.data.actuals.sales import Actuals, Extract, cached_actuals, units_of
from reconciliation.data.scanner import Scanner
from reconciliation.machine import refuse_unless_it_fits
from reconciliation.sources.parts import Batch, Part, labelled
from reconciliation.storage.cache import Arrays

_BYTES_PER_ROW = 150  # while its sums are corrected


@dataclass(frozen=True)
class PickedRows:
    columns: Batch  # the actuals' own dimensions
    owner: Ints  # each row's class
    units: Floats


@dataclass(frozen=True)
class Picker:
    """Says which rows are wanted."""

    is_wanted: Callable[[Scanner, Batch], Flags]
    identity: str  # of all that decides that, apart from the actuals and their settings
    columns: Sequence[str] = ()  # that it needs beside the dimensions


def pick_rows(actuals: Actuals, picker: Picker, workers: Workers) -> PickedRows | None:
    """Read the wanted rows, or give None if there are none."""
    keys, units = list[Keys](), list[Floats]()
    for extract in actuals.extracts:
        read = partial(_pick_from_extract, actuals.scanner, picker, extract, sum(map(len, units)), workers)
        arrays = cached_actuals(actuals.cache, [extract.identity, picker.identity], read)
        keys.append(Keys.unpacked(arrays["keys"]))
        units.append(arrays["units"])
    if not any(map(len, units)):
        return None
    columns = Keys.joined(keys).to_arrow()
    return PickedRows(columns, actuals.scanner.classed(columns).owner, np.concatenate(units))


def _pick_from_extract(scanner: Scanner, picker: Picker, extract: Extract, so_far: int, workers: Workers) -> Arrays:
    keys, units = [KeyIndex.empty(scanner.layout.dimensions).keys()], [np.zeros(0)]

    def keep(_: Part, batches: list[tuple[Keys, Floats]]) -> None:
        for batch_keys, batch_units in batches:
            keys.append(batch_keys)
            units.append(batch_units)
        rows = so_far + sum(map(len, units))
        what = f"the actuals have {rows:,} rows or more that are unreliable or have changed their group"
        refuse_unless_it_fits(rows * _BYTES_PER_ROW, what, "Use a larger machine", workers.limits)

    workers.run(Pass("Picking rows of the actuals", _pick_from_part, (scanner, picker), extract.table.parts(), keep))
    return {"keys": Keys.joined(keys).packed(), "units": np.concatenate(units)}


def _pick_from_part(job: tuple[Scanner, Picker], part: Part) -> list[tuple[Keys, Floats]]:
    scanner, picker = job
    layout, picked = scanner.layout, []
    for batch in part.batches([*layout.dimensions, layout.value, *scanner.factor_inputs, *picker.columns]):
        rows = np.flatnonzero(picker.is_wanted(scanner, batch))
        if len(rows):
            batch = {key: column.take(rows) for key, column in batch.items()}
            keys = Keys({key: labelled(batch[key]).compact() for key in layout.dimensions}, len(rows))
            picked.append((keys, units_of(scanner, batch)))
    return picked
