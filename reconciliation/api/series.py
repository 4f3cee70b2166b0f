"""Provides `reconcile_series()`, for series by `unique_id` and a summing matrix, as hierarchicalforecast has them."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from reconciliation import limits
from reconciliation.api.kinds import Frame, frame_of
from reconciliation.api.matrices import solve
from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.keys import Keys, as_text, encode, positions
from reconciliation.errors import NoResult, Refused
from reconciliation.model.objective.weighting import POWER_AND_EPSILON
from reconciliation.solvers.problem import Status
from reconciliation.text import listed, nearest, shown

_WEIGHTINGS = ("absolute", "proportional", "relative", "bottom_up")
_ID = "unique_id"
_TIME = "ds"
_CUTOFF = "cutoff"  # is there only in the results of cross-validation
_NO_MODEL = re.compile(r"y|.*-(?:lo|hi)-[\d.]+")  # the actuals, and the ends of intervals
_NUMBER_TYPES = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_boolean)
_SHOWN_LABELS = 5


def reconcile_series(forecasts: Any, summing: Any, weighting: str = "absolute") -> Any:
    """Return `forecasts` with each model's column made coherent and non-negative, in the same order and kind of frame.

    `forecasts` has `unique_id`, `ds` and a column for each model. `summing` is the frame S, with `unique_id` and a
    column for each bottom series. `y` and intervals, such as `ETS-lo-80`, come back as they were.
    """
    if weighting not in _WEIGHTINGS:
        raise Refused(f"`{weighting}` is no weighting for series. {nearest(str(weighting), _WEIGHTINGS)}")
    frame = frame_of("forecasts", forecasts)
    hierarchy = _Hierarchy(frame_of("summing", summing))
    places, periods = _grid_places(frame, hierarchy.ids)
    models = [name for name in frame.names if name not in (_ID, _TIME, _CUTOFF) and not _NO_MODEL.fullmatch(name)]
    if not models:
        raise Refused("forecasts has no column of a model's forecasts, beside `unique_id`, `ds`, `y` and intervals.")
    reconciled = {}
    for model in models:
        base = np.empty(len(places))
        base[places] = _numbers(frame, model)
        grid = hierarchy.reconciled(model, base.reshape(periods, -1), weighting)
        reconciled[model] = grid.ravel()[places]
    return frame.with_values(reconciled, {})


def _labels(frame: Frame, name: str) -> pa.Array:
    """Return a column as text. Refuse it unless every row has a label."""
    if name not in frame.names:
        raise Refused(f"{frame.what} has no column `{name}`. {nearest(name, frame.names)}")
    column = frame.column(name)
    if column.null_count or pa.types.is_nested(column.type):
        raise Refused(f"{frame.what} has rows without a label in `{name}`. Give each one.")
    return as_text(column)


def _numbers(frame: Frame, name: str) -> Floats:
    """Return a column as floats. Refuse it unless every row has a number that is not too large."""
    column = frame.column(name)
    if not any(is_type(column.type) for is_type in _NUMBER_TYPES):
        raise Refused(f"{frame.what}: the column {shown(name)} holds {column.type}. Give it as numbers, or drop it.")
    values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    bad_rows = np.flatnonzero(~(abs(values) <= limits.MAGNITUDE))
    if len(bad_rows):
        series = _first_few(_labels(frame, _ID).take(bad_rows).unique())
        raise Refused(
            f"{frame.what}: the column {shown(name)} is missing or too large for {series}. Give each a number."
        )
    return values


def _first_few(labels: pa.Array) -> str:
    return listed(map(shown, labels[:_SHOWN_LABELS].to_pylist()), total=len(labels))


def _grid_places(frame: Frame, ids: pa.Array) -> tuple[Ints, int]:
    """Return each row's place in a grid of periods by series, and the number of periods."""
    row_ids = _labels(frame, _ID)
    if not len(row_ids):
        raise Refused("forecasts has no rows.")
    series = positions(row_ids, ids)
    if (series < 0).any():
        unknown = _first_few(row_ids.filter(series < 0).unique())
        raise Refused(f"forecasts has series that summing lacks: {unknown}. Add them to it, or drop their rows.")
    times = {_TIME: encode(_labels(frame, _TIME))}
    if _CUTOFF in frame.names:
        times[_CUTOFF] = encode(_labels(frame, _CUTOFF))
    period, periods = Keys(times, len(row_ids)).distinct()
    places = period.astype(np.int64) * len(ids) + series
    _refuse_gaps_and_repeats(places, periods, ids)
    return places, periods.size


def _refuse_gaps_and_repeats(places: Ints, periods: Keys, ids: pa.Array) -> None:
    """Raise Refused unless each place of the grid has exactly one row.

    In order, and followed by the grid's size, the places then count up from 0. Where they first fail to, 0 1 1 shows
    that place 1 has several rows, and 0 1 3 that place 2 has none.
    """
    ordered = np.append(np.sort(places), periods.size * len(ids))
    wrong = np.flatnonzero(ordered != np.arange(len(ordered)))
    if not len(wrong):
        return
    first_wrong = int(wrong[0])
    is_repeat = first_wrong < len(places) and ordered[first_wrong] < first_wrong
    place = first_wrong - 1 if is_repeat else first_wrong
    period, series = divmod(place, len(ids))
    raise Refused(
        f"forecasts has {'several rows' if is_repeat else 'no row'} for {shown(ids[series].as_py())} at "
        f"{shown(periods.records([period])[0][_TIME])}. Give each series of summing one row for each `ds`."
    )


class _Hierarchy:
    """Checks a summing matrix, and reconciles forecasts of its series."""

    def __init__(self, summing: Frame) -> None:
        self.ids = _labels(summing, _ID)
        counts = pc.value_counts(self.ids)
        repeated = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
        if len(repeated):
            raise Refused(f"summing lists {_first_few(repeated)} more than once. Keep one row for each series.")

        names = [name for name in summing.names if name != _ID]
        self._bottom = positions(pa.array(names, pa.string()), self.ids)
        if not names or (self._bottom < 0).any():
            unknown = listed(shown(name) for name, place in zip(names, self._bottom) if place < 0) or "none"
            raise Refused(
                f"Each column of summing must be a bottom series that is in its `unique_id`. Not so: {unknown}."
            )

        self._summing = sp.hstack([sp.csc_array(_numbers(summing, name)[:, None]) for name in names], format="csr")
        wrong_rows, _ = (self._summing[self._bottom] != sp.eye_array(len(names))).nonzero()
        if len(wrong_rows):
            series = _first_few(self.ids.take(self._bottom[np.unique(wrong_rows)]))
            raise Refused(
                f"In summing, the row of a bottom series must be 1 under its own name alone. Not so: {series}."
            )

    def reconciled(self, model: str, base: Floats, weighting: str) -> Floats:
        """Return one model's coherent forecasts. They go by period and series, as `base` does."""
        if weighting == "bottom_up" or len(self._bottom) == len(self.ids):
            bottom = np.maximum(base[:, self._bottom], 0)
            return (self._summing @ bottom.T).T
        power, epsilon = POWER_AND_EPSILON[weighting]
        with np.errstate(divide="ignore"):  # an infinite weight holds a zero
            weights = 1 / (abs(base) + epsilon) ** power
        ties_of_all_periods = sp.kron(sp.eye_array(len(base)), self._ties(), format="csr")
        solution = solve(base.ravel(), ties_of_all_periods, weights.ravel())
        if solution.status != Status.SOLVED:
            raise NoResult(f"The forecasts of {shown(model)} cannot be reconciled: {solution.status}.")
        return solution.y.reshape(base.shape)

    def _ties(self) -> sp.csr_array:
        """Return one period's constraints: each aggregate series, less the sum of its bottom series."""
        identity = sp.eye_array(len(self.ids), format="csr")
        aggregates = np.setdiff1d(np.arange(len(self.ids)), self._bottom)
        return (identity - self._summing @ identity[self._bottom])[aggregates]
