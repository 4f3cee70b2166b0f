"""Guesses which rows of a file belong to which table, where it has several levels or several quantiles.

location   units
US           110      ->   `only: {location: [US]}`, and `ignore: [location]`
Ohio          20      ->   `exclude: {location: [US]}`
Utah          80
"""

import re
from dataclasses import replace

import pandas as pd
import pyarrow as pa

from reconciliation.cli.init.columns import texts_of
from reconciliation.cli.init.names import says_which_quantile
from reconciliation.cli.init.tables import TableDraft
from reconciliation.errors import Refused
from reconciliation.model.constraints.blocks import FAR_APART
from reconciliation.sources.sheets.values import Numbers
from reconciliation.sources.totals import WORDS, is_symbol
from reconciliation.text import fold, words_of

_LEVEL_NAME = re.compile(r"level|aggregat|hierarch|grain|(?:geo|area|location)\w* type|ebene|niveau|nivel")
_CENTRES = ("mean", "point", "median", "0.5", "0.50", "0.500", "p50", "q50", "50", "50%")  # the best first
_NEAR = 0.2  # a level that is forecast by itself misses the sum of the next by up to this share
_MOST_LEVELS = 16
_VALUE = " value"  # no column's name begins with a space


def with_one_quantile(table: TableDraft) -> TableDraft:
    """Keep the rows of the mean or the median, where a column says which quantile each row is."""
    for name in table.labels:
        by_form = {fold(label): label for label in sorted(table.columns[name].labels)}
        centres = [by_form[centre] for centre in _CENTRES if centre in by_form]
        if centres and len(by_form) > 1 and says_which_quantile(name):
            return replace(table, only={name: centres[:1]}, unused=[*table.unused, name])
    return table


def levels_of(table: TableDraft) -> list[TableDraft]:
    """Make a table of each level. A file that shows none stays one table."""
    rows = _summed_by_labels(table) if table.labels and table.is_fully_read else None
    levels = [] if rows is None else _by_level_column(table, rows) or _by_totals(table, rows)
    return levels if 1 < len(levels) <= _MOST_LEVELS else [table]


def _summed_by_labels(table: TableDraft) -> pd.DataFrame | None:
    """Give the distinct labels of the rows that the table keeps, with their totals, or None if that cannot be."""
    pieces = []
    for batch in table.read_again():
        if not batch.keys() >= {*table.labels, *table.only}:  # the files differ in their columns
            return None
        rows = pa.table({name: texts_of(batch[name]) for name in table.labels}).to_pandas()
        values = pd.Series(0.0, rows.index)
        for name in batch.keys() & set(table.value_columns):
            numbers = Numbers("", name, None)
            try:
                numbers.study(texts_of(batch[name]))
                values += numbers.read(texts_of(batch[name])).fill_null(0).to_numpy()
            except Refused:
                return None
        for name, labels in table.only.items():
            values = values[texts_of(batch[name]).to_pandas().isin(labels)]
        pieces.append(values.groupby([rows[name] for name in table.labels]).sum())
    return pd.concat(pieces).groupby(level=table.labels).sum().rename(_VALUE).reset_index()


def _by_level_column(table: TableDraft, rows: pd.DataFrame) -> list[TableDraft]:
    """Split by a column such as `level`, if each of its labels has about all of the demand."""
    for column in table.labels:
        totals = rows.groupby(column)[_VALUE].sum()
        if not _LEVEL_NAME.search(words_of(column)) or totals.max() > FAR_APART * totals.min():
            continue
        levels = []
        for label, of_level in rows.groupby(column):
            unused = [name for name in table.labels if of_level[name].nunique() == 1 < rows[name].nunique()]
            others = rows[rows[column] != label]
            # Regions and states can share a column, such as `name`, on which they must not be tied.
            own = [name for name in table.labels if name not in unused and not of_level[name].isin(others[name]).any()]
            shared = [name for name in own if others.groupby(column)[name].nunique().max() > 1]
            rename = {name: f"{label} {name}" for name in shared}
            level = replace(table, level=str(label), unused=[*table.unused, *unused], rename=table.rename | rename)
            levels.append(replace(level, only=table.only | {column: [str(label)]}))
        return levels
    return []


def _by_totals(table: TableDraft, rows: pd.DataFrame) -> list[TableDraft]:
    """Split by the columns in which each row has a label that stands for all the others."""
    totals = {name: labels for name in table.labels if (labels := _total_labels(rows, name))}
    if not totals:
        return []
    is_total = pd.DataFrame({name: rows[name].isin(labels) for name, labels in totals.items()})
    groups = rows.groupby([is_total[name] for name in totals])
    naming_levels = [name for name in table.labels if groups[name].nunique().max() == 1 < rows[name].nunique()]
    levels = []
    for are_totals, _ in groups:
        summed_over = [name for name, is_summed in zip(totals, are_totals) if is_summed]
        kept = [name for name in totals if name not in summed_over]
        unused = list(dict.fromkeys([*table.unused, *summed_over, *naming_levels]))
        only = table.only | {name: totals[name] for name in summed_over}
        exclude = {name: totals[name] for name in kept}
        name = f"by {' '.join(kept)}" if kept else "total"
        levels.append(replace(table, level=name, only=only, exclude=exclude, unused=unused))
    return levels


def _total_labels(rows: pd.DataFrame, column: str) -> list[str]:
    """Find the labels that are empty or mean "all", or else one that has about as much as all the others together."""
    totals = rows.groupby(column)[_VALUE].sum()
    named = [label for label in totals.index if not label or is_symbol(label) or re.fullmatch(WORDS, fold(label))]
    if named:
        return named if len(named) < len(totals) else []
    others = totals.sum() - totals.max()
    return [totals.idxmax()] if len(totals) > 2 and abs(totals.max() - others) <= _NEAR * others else []
