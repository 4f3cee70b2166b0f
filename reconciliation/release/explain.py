"""Says why a row changed as it did: what the objective made of it, and how hard each constraint pulled."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.rows import pick
from reconciliation.data.layout import Layout
from reconciliation.data.rows import as_rows, numbers
from reconciliation.data.scanner import ClassedBatch, row_keys
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.objective.adjustment import ExplainedRow
from reconciliation.model.objective.trees import moving_matrix
from reconciliation.output.validation.costs import misses_of_forecasts
from reconciliation.release.reading import Opened, Where
from reconciliation.sources.parts import Batch
from reconciliation.text import amount, key_text, signed


class _Row(NamedTuple):
    layout: Layout
    written: Batch
    owner: int  # its class within the table
    columns: np.ndarray  # of B, one for each measure
    factors: Floats  # likewise, with 1 for the table's own


class _Origin(NamedTuple):
    """Where a row came from. A release without the base values cannot tell the variance and the optimum."""

    sentences: list[str]
    variance: float | None = None
    optimum: float | None = None


def explain_rows(opened: Opened, table: str, where: Where, limit: int) -> str:
    """Give a paragraph for each of the first matching rows."""
    paragraphs: list[str] = []
    for batch, owners in opened.rows(table, where, with_partners=True):
        for place, owner in enumerate(owners):
            if len(paragraphs) == limit:
                return "\n\n".join([*paragraphs, "More rows match. Name more of their labels to see others."])
            written = {key: column[place : place + 1] for key, column in batch.items()}
            paragraphs.append("\n  ".join(_explain_row(opened, table, written, owner)))
    return "\n\n".join(paragraphs)


def _explain_row(opened: Opened, table: str, written: Batch, owner: int) -> list[str]:
    classes = opened.model.tables[table]
    [columns], [factors] = opened.model.entries_of_rows(table, written, np.array([owner]))
    row = _Row(classes.layout, written, owner, columns, factors)
    [key] = row_keys(row.layout, written, np.zeros(1, int))
    origin = _origin(opened, row)
    lines = [f"{table}: {key_text(key)}", *origin.sentences]
    for step in opened.form.steps:
        lines += step.explain(row.layout, written, origin.optimum)
    other = "other " if row.layout.merged else ""
    lines += list(_pulls(opened, row, origin.variance)) or [f"No {other}tie or override covers it."]
    return lines + list(_pull_of_neighbours(opened, row, origin.variance))


def _origin(opened: Opened, row: _Row) -> _Origin:
    model, layout, column = opened.model, row.layout, row.columns[0]
    value = numbers(row.written[layout.value])[0]
    if layout.base_name not in row.written:
        sentences = [f"Reconciled {amount(value)}. The plan dropped the base values, so pulls show as multipliers."]
        return _Origin(
            sentences + [f"It is tied to the same row of {table}, if there is one." for table in layout.partners]
        )
    delivered = row.written | {layout.value: row.written[layout.base_name]}
    reader = model.reader(layout.table)
    batch = reader.weighed(ClassedBatch(delivered, np.zeros(1, np.int32), np.array([row.owner])))
    rows, own_offset = batch.rows(), 0.0 if batch.offset is None else batch.offset[0]
    base, own_variance, solved = rows.base[0], rows.variance[0], as_rows(batch.centred())
    variance = solved.variance[0] / model.solved_importance[column]
    centre = solved.base[0] + own_variance * (row.factors @ model.class_terms.offset[row.columns])
    prices = model.merging.classes.shared(opened.dual.shadow_price) if model.merging else opened.dual.shadow_price
    unbounded = centre - variance * (row.factors @ prices[row.columns])
    lower, upper = pick(rows.lower, 0), pick(rows.upper, 0)
    if model.class_terms.follows[column]:  # how hard it is pressed against a bound depends on the rounds of the solve
        unbounded = min(max(unbounded, lower), upper)
    explained = ExplainedRow(layout.table, row.columns, row.factors, own_variance, own_offset, lower, upper, unbounded)
    percent = f", {(value - base) / abs(base):+.1%}" if base else ""
    change = f"Base {amount(base)}, reconciled {amount(value)} ({signed(value - base)}{percent})."
    sentences = [change, *model.objective.explain(explained), *reader.explain(batch, unbounded)]
    return _Origin(sentences, variance, solved.clip(np.array([unbounded]))[0])


def _pulls(opened: Opened, row: _Row, variance: float | None) -> Iterator[str]:
    constraints = opened.constraints
    merging = opened.model.merging
    entries, moving = (
        (merging.classes.felt(matrix, row.columns) if merging else matrix[:, row.columns]) @ row.factors
        for matrix in (constraints.matrix, moving_matrix(constraints))
    )
    for constraint in np.flatnonzero(entries).tolist():
        price = -moving[constraint] * opened.dual.multipliers[constraint]
        if opened.model.class_terms.follows[row.columns[0]]:
            yield f"It follows {constraints.describe(constraint)}:"
        elif variance is None:
            yield f"{constraints.describe(constraint)} has the multiplier {signed(price)}:"
        else:
            yield f"{constraints.describe(constraint)} pulled it by {signed(variance * price)}:"
        yield f"  {_what_was_said(opened, constraint, entries[constraint])}"


def _pull_of_neighbours(opened: Opened, row: _Row, variance: float | None) -> Iterator[str]:
    """Under `smooth`, that is the part of a row's shadow price which the constraints leave."""
    model, dual = opened.model, opened.dual
    if row.layout.table in model.plan.smoothed_tables and not model.class_terms.follows[row.columns[0]]:
        of_constraints = dual.multipliers @ model.constraints.matrix[:, row.columns]
        price = row.factors @ (of_constraints - dual.shadow_price[row.columns])
        pull = (
            f"have the multiplier {signed(price)}" if variance is None else f"pulled it by {signed(variance * price)}"
        )
        yield f"Under `smooth`, the periods before and after it {pull}."


def _what_was_said(opened: Opened, constraint: int, entry: float) -> str:
    constraints, block = opened.constraints, opened.constraints.block_of(constraint)
    if block.is_rule:
        return _rule_in_words(opened, block, constraint)
    if block.ends.is_range:
        name = constraints.describe(constraint)
        return f"It {next(cap for cap in opened.release.manifest.caps if cap.name == name).in_words()}"
    sides = constraints.sides(block, slice(constraint, constraint + 1), opened.model.totals, opened.totals)
    said = ", ".join(f"{table} said {amount(side[0])}" for table, side in zip(block.tables, sides))
    sentence = f"{said}; reconciled, it is {amount(sides.reconciled[0])}."
    if block.factors:
        sentence += f" With {' and '.join(block.factors)}, a unit of this row counts as {amount(abs(entry))}."
    return sentence


def _rule_in_words(opened: Opened, block: Block, constraint: int) -> str:
    model, rows = opened.model, slice(constraint, constraint + 1)
    by_column, parts = model.constraints.matrix[rows].toarray()[0] * model.totals, []
    for table in block.tables:
        total = sum(model.columns.of_table(margin, by_column).sum() for margin in model.columns.margins_of(table))
        parts.append(f"{table} {signed(total)}")
    if sold := (block.equals or 0) - model.constraints.rhs[constraint]:
        parts.append(f"the sales so far {signed(sold)}")
    [miss] = misses_of_forecasts(model, block, rows)
    outcome = f"{amount(abs(miss))} too {'much' if miss > 0 else 'little'}" if miss else "what it allows"
    state = " It has room." if block.ends.is_range and not opened.dual.last_multipliers[constraint] else ""
    return f"In the teams' numbers it counts {', '.join(parts)}, which is {outcome}.{state}"
