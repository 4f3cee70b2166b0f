"""Why a row changed as it did."""

from collections.abc import Mapping

import numpy as np

from reconciliation.compute.arrays.rows import pick
from reconciliation.data.layout import Layout
from reconciliation.data.rows import numbers
from reconciliation.data.scanner import Scanner, row_keys
from reconciliation.release.reading import Opened
from reconciliation.sources.parts import Batch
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
            paragraphs[limit:] = ["More rows match. Name more of their labels to see others."]
            break
    return "\n\n".join(paragraphs)


def _explained(opened: Opened, layout: Layout, row: Batch, owner: int) -> list[str]:
    value = numbers(row[layout.value])[0]
    lines, variance = [f"{layout.table}: {key_text(row_keys(layout, row, np.zeros(1, int))[0])}"], None
    scanner, own = (
        Scanner.of(opened.constraints, layout.table),
        np.array([owner - opened.constraints.slices[layout.table].start]),
    )
    columns, factors = opened.constraints.columns_of(layout.table)[own[0]], scanner.factors(row)
    factors = np.append(1.0, [] if factors is None else factors)
    if layout.base_name in row:
        rows = scanner.rows(row | {layout.value: row[layout.base_name]}, own)
        base, variance = rows.base[0], rows.variance[0] / opened.constraints.importance[owner]
        percent = f", {(value - base) / abs(base):+.1%}" if base else ""
        lines.append(f"Base {amount(base)}, reconciled {amount(value)} ({signed(value - base)}{percent}).")
        weights = opened.constraints.class_weights
        if correction := rows.variance[0] * weights.offset[owner] if weights else 0:
            lines.append(f"The teams' past errors corrected it by {signed(correction)}, before any tie.")
        free = base + correction - variance * (factors @ opened.dual.shadow_price[columns])
        if layout.is_whole and (optimum := rows.clip(np.array([free]))[0]) != value:
            lines.append(f"The optimum is {optimum:,.10g}, which was rounded {'up' if value > optimum else 'down'}.")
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
    if layout.quantiles:
        each = (
            f"{100 * level:g}%: {amount(numbers(row[name])[0])}"
            for level, name in zip(layout.quantiles, layout.quantile_names)
        )
        lines.append(f"Its quantiles are {', '.join(each)}.")
    entries, moving = (
        matrix[:, columns] @ factors for matrix in (opened.constraints.matrix, opened.constraints.moving)
    )
    for constraint in np.flatnonzero(entries).tolist():
        shadow_price = -moving[constraint] * opened.dual.multipliers[constraint]
        strength = (
            f"has the multiplier {signed(shadow_price)}"
            if variance is None
            else f"pulled it by {signed(variance * shadow_price)}"
        )
        lines += [
            f"{opened.constraints.describe(constraint)} {strength}:",
            f"  {_what_was_said(opened, constraint, entries[constraint])}",
        ]
    return lines if entries.any() else [*lines, "No tie or override covers it."]


def _what_was_said(opened: Opened, constraint: int, entry: float) -> str:
    block = opened.constraints.block_of(constraint)
    if block.is_cap:
        place = opened.constraints.caps.constraints.tolist().index(constraint)
        return f"It {opened.release.manifest.caps[place].in_words()}"
    *sides, agreed = opened.constraints.sides(slice(constraint, constraint + 1), opened.totals)
    said = ", ".join(f"{table} said {amount(side[0])}" for table, side in zip(block.tables, sides))
    counts = (
        f" With {' and '.join(block.factors)}, a unit of this row counts as {amount(abs(entry))}."
        if block.factors
        else ""
    )
    return f"{said}; reconciled, it is {amount(agreed[0])}.{counts}"
