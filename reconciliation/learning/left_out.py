"""Says what learning has left out of the actuals, and what it has not learned because of a limit."""

from collections.abc import Iterator

import numpy as np

from reconciliation.data.actuals.gaps import days_in_words
from reconciliation.learning.past import History
from reconciliation.learning.weights import Fit
from reconciliation.limits import Limits
from reconciliation.remarks import Note, Remark
from reconciliation.sources.periods.civil import iso
from reconciliation.text import amount, counted, listed


def remarks_on_actuals(history: History) -> Iterator[Remark]:
    demand = history.demand
    if demand is None:
        return
    yield from demand.actuals.warnings
    if len(demand.missing_days):
        yield Note(
            f"The actuals have no rows for {days_in_words(demand.missing_days.tolist())}. Nothing is learned from the "
            "periods that lack those days. If nothing was sold, deliver rows with 0."
        )
    if demand.unreliable:
        yield Note(f"Nothing is learned from {counted(len(demand.unreliable.units), 'unreliable row')} of the actuals.")
    for table, count in history.mismatched.items():
        if count:
            yield Note(
                f"Some series that {table} forecast have no actuals at all under the same labels, as after a move to "
                f"another group. Nothing is learned from the {counted(count, 'past total')} that this affects. If they "
                "sold nothing, deliver rows with 0."
            )
    if history.scored and history.errors.is_wild.any():
        yield _note_wild(history)


def _note_wild(history: History) -> Note:
    errors = history.errors
    wild = np.flatnonzero(errors.is_wild)
    worst = wild[np.argmax(abs(errors.base - errors.actual)[wild])]
    table = history.tables[errors.table[worst]]
    return Note(
        f"{len(wild):,} of {counted(len(errors.last), 'past error')} are left out as wild, as after a stock-out, one "
        f"huge order or a hole in the actuals. The largest is in {table}, for the period up to "
        f"{iso(int(errors.last[worst]))}: a forecast of {amount(errors.base[worst])} against "
        f"actuals of {amount(errors.actual[worst])}."
    )


def note_large_tables(
    sampled: list[str], swept: list[str], fit: Fit | None, has_quantiles: bool, limits: Limits
) -> Iterator[Note]:
    for has_classes in (True, False):
        tables = [table for table in sampled if (table not in swept) == has_classes]
        effects = ["a class's rows share its change by their size alone"] if fit and has_classes else []
        effects += ["quantiles are calibrated on a sample of the series"] if has_quantiles else []
        if tables and effects:
            yield Note(f"In {listed(tables)}, {' and '.join(effects)}: the limit is {limits.learned_rows:,} rows.")
    if fit and fit.covariance and swept:
        yield Note(
            f"In {listed(swept)}, series of the same volume are taken to be equally accurate, as it has so many."
        )
    if fit and fit.covariance and not fit.is_replayed:
        yield Note(
            "Only the tables' bias and the series' variance are learned. The past is replayed up to "
            f"{limits.replayed_classes:,} classes, and only if the ties are not too crossed."
        )
