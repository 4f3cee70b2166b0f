"""Why a row changed as it did."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from reconciliation.arrays.rows import pick
from reconciliation.constraints.layout import Layout
from reconciliation.passes.numbers import numbers
from reconciliation.passes.scanner import Scanner, row_keys
from reconciliation.release.reading import Opened
from reconciliation.tables.source import Batch
from reconciliation.text import amount, key_text, signed


def explain_rows(opened: Opened, table: str, where: Mapping[str, list[str]], limit: int) -> str:
    paragraphs: list[str] = []
    for batch, classes in opened.rows(table, where):
        layout = opened.constraints.layouts[table]
        for row, owner in enumerate(classes[: limit + 1 - len(paragraphs)]):
            one = {key: column[row : row + 1] for key, column in batch.items()}
            paragraphs.append(
                "\n  ".join(_explained(opened, layout, one, owner + opened.constraints.slices[table].start))
            )
        if len(paragraphs) > limit:
            paragraphs[limit:] = ["More rows match. Narrow --where, or raise --limit."]
            break
    return "\n\n".join(paragraphs)


def _explained(opened: Opened, layout: Layout, row: Batch, owner: int) -> list[str]:
    value = numbers(row[layout.value])[0]
    lines, variance = [f"{layout.table}: {key_text(row_keys(layout, row, np.zeros(1, int))[0])}"], None
    if layout.base_name in row:
        own = np.array([owner - opened.constraints.slices[layout.table].start])
        rows = Scanner.of(opened.constraints, layout.table).rows(row | {layout.value: row[layout.base_name]}, own)
        base, variance = rows.base[0], rows.variance[0] / layout.scale
        percent = f", {(value - base) / abs(base):+.1%}" if base else ""
        lines.append(f"Base {amount(base)}, reconciled {amount(value)} ({signed(value - base)}{percent}).")
        free = base - variance * opened.dual.shadow_price[owner]
        for name, bound, hit in (("lower", rows.lower, free < rows.lower), ("upper", rows.upper, free > rows.upper)):
            if np.any(hit):
                lines.append(
                    f"It stopped at its {name} bound, {amount(pick(bound, 0))}, and would have gone to {amount(free)}."
                )
        if variance and opened.constraints.spread is not None and opened.constraints.spread[owner]:
            lines.append(
                "All rows of its key are zero, so under `all_zero: spread` they take what the others settle on."
            )
        if variance == 0:
            lines.append("It is held, by `fixed` or as a zero under this weighting, so no tie can move it.")
    else:
        lines.append(f"Reconciled {amount(value)}. The plan dropped the base values, so pulls show as multipliers.")
    column = sp.coo_array(opened.constraints.matrix[:, [owner]])
    for constraint in column.row.tolist():
        shadow_price = -opened.constraints.moving[constraint, owner] * opened.dual.multipliers[constraint]
        strength = (
            f"has the multiplier {signed(shadow_price)}"
            if variance is None
            else f"pulled it by {signed(variance * shadow_price)}"
        )
        lines += [f"{opened.constraints.describe(constraint)} {strength}:", f"  {_what_was_said(opened, constraint)}"]
    return lines if column.nnz else [*lines, "No tie or override covers it."]


def _what_was_said(opened: Opened, constraint: int) -> str:
    constraints = opened.constraints
    row, tables = constraints.matrix[[constraint]], constraints.block_of(constraint).tables
    sides = row.maximum(0), (-row).maximum(0)  # each with whatever other tables fill in
    said = ", ".join(f"{table} said {amount((side @ constraints.totals)[0])}" for table, side in zip(tables, sides))
    return f"{said}; reconciled, it is {amount((sides[0] @ opened.totals)[0])}."
