"""`reconcile_series()`: series by `unique_id` and a summing matrix, as hierarchicalforecast has them."""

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
from reconciliation.data.laying_out import POWER_AND_EPSILON
from reconciliation.errors import NoResult, Refused
from reconciliation.solvers.problem import Status
from reconciliation.text import listed, nearest, shown

_WEIGHTINGS = ("absolute", "proportional", "relative", "bottom_up")
_ID, _TIMES = "unique_id", ("ds", "cutoff")
_NO_MODEL = re.compile(r"y|.*-(?:lo|hi)-[\d.]+")  # the actuals, and the ends of intervals


def reconcile_series(forecasts: Any, summing: Any, weighting: str = "absolute") -> Any:
    """`forecasts` with each model's column made coherent and non-negative, in the same order and kind of frame.

    `forecasts` has `unique_id`, `ds` and a column for each model. `summing` is the frame S, with `unique_id` and a
    column for each bottom series. `y` and intervals, such as `ETS-lo-80`, come back as they were.
    """
    if weighting not in _WEIGHTINGS:
        raise Refused(f"`{weighting}` is no weighting for series. {nearest(str(weighting), _WEIGHTINGS)}")
    frame, hierarchy = frame_of("forecasts", forecasts), _Hierarchy(frame_of("summing", summing))
    places, periods = _places(frame, hierarchy.ids)
    models = [name for name in frame.names if name not in (_ID, *_TIMES) and not _NO_MODEL.fullmatch(name)]
    if not models:
        raise Refused("forecasts has no column of a model's forecasts, beside `unique_id`, `ds`, `y` and intervals.")
    reconciled = {}
    for model in models:
        base = np.empty(len(places))
        base[places] = _numbers(frame, model)
        reconciled[model] = hierarchy.reconciled(model, base.reshape(periods, -1), weighting).ravel()[places]
    return frame.with_values(reconciled, {})


def _labels(frame: Frame, name: str) -> pa.Array:
    if name not in frame.names:
        raise Refused(f"{frame.what} has no column `{name}`. {nearest(name, frame.names)}")
    column = frame.column(name)
    if column.null_count or pa.types.is_nested(column.type):
        raise Refused(f"{frame.what} has rows without a label in `{name}`. Give each one.")
    return as_text(column)


def _numbers(frame: Frame, name: str) -> Floats:
    column = frame.column(name)
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_boolean)
    if not any(test(column.type) for test in tests):
        raise Refused(f"{frame.what}: the column {shown(name)} holds {column.type}. Give it as numbers, or drop it.")
    values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if len(bad := np.flatnonzero(~(abs(values) <= limits.MAGNITUDE))):
        series = _some(_labels(frame, _ID).take(bad).unique())
        raise Refused(
            f"{frame.what}: the column {shown(name)} is missing or too large for {series}. Give each a number."
        )
    return values


def _some(labels: pa.Array) -> str:
    return listed(map(shown, labels[:5].to_pylist()), total=len(labels))


def _places(frame: Frame, ids: pa.Array) -> tuple[Ints, int]:
    """Each row's place in a grid of periods by series, and the number of periods."""
    own = _labels(frame, _ID)
    if not len(own):
        raise Refused("forecasts has no rows.")
    series = positions(own, ids)
    if (series < 0).any():
        unknown = _some(own.filter(series < 0).unique())
        raise Refused(f"forecasts has series that summing lacks: {unknown}. Add them to it, or drop their rows.")
    times = {name: encode(_labels(frame, name)) for name in _TIMES if name in frame.names or name == "ds"}
    period, periods = Keys(times, len(own)).distinct()
    places = period.astype(np.int64) * len(ids) + series
    ordered = np.sort(places)
    if len(wrong := np.flatnonzero(np.append(ordered, periods.size * len(ids)) != np.arange(len(ordered) + 1))):
        is_repeat = wrong[0] < len(ordered) and ordered[wrong[0]] < wrong[0]
        when, which = divmod(int(wrong[0] - is_repeat), len(ids))
        raise Refused(
            f"forecasts has {'several rows' if is_repeat else 'no row'} for {shown(ids[which].as_py())} at "
            f"{shown(periods.records([when])[0]['ds'])}. Give each series of summing one row for each `ds`."
        )
    return places, periods.size


class _Hierarchy:
    def __init__(self, summing: Frame) -> None:
        self.ids = _labels(summing, _ID)
        counts = pc.value_counts(self.ids)
        if len(twice := counts.field("values").filter(pc.greater(counts.field("counts"), 1))):
            raise Refused(f"summing lists {_some(twice)} more than once. Keep one row for each series.")
        names = [name for name in summing.names if name != _ID]
        self._bottom = positions(pa.array(names, pa.string()), self.ids)
        if not names or (self._bottom < 0).any():
            unknown = listed(shown(name) for name, at in zip(names, self._bottom) if at < 0) or "none"
            raise Refused(
                f"Each column of summing must be a bottom series that is in its `unique_id`. Not so: {unknown}."
            )
        self._summing = sp.hstack([sp.csc_array(_numbers(summing, name)[:, None]) for name in names], format="csr")
        strays = (self._summing[self._bottom] != sp.eye_array(len(names))).nonzero()[0]
        if len(strays):
            series = _some(self.ids.take(self._bottom[np.unique(strays)]))
            raise Refused(
                f"In summing, the row of a bottom series must be 1 under its own name alone. Not so: {series}."
            )

    def reconciled(self, model: str, base: Floats, weighting: str) -> Floats:
        """`base` has a row for each period."""
        if weighting == "bottom_up" or len(self._bottom) == len(self.ids):
            return (self._summing @ np.maximum(base[:, self._bottom], 0).T).T
        each = sp.eye_array(len(self.ids), format="csr")
        upper = np.setdiff1d(np.arange(len(self.ids)), self._bottom)
        ties = (each - self._summing @ each[self._bottom])[upper]
        power, epsilon = POWER_AND_EPSILON[weighting]
        with np.errstate(divide="ignore"):  # an infinite weight holds a zero
            weights = 1 / (abs(base) + epsilon) ** power
        solution = solve(base.ravel(), sp.kron(sp.eye_array(len(base)), ties, format="csr"), weights.ravel())
        if solution.status != Status.SOLVED:
            raise NoResult(f"The forecasts of {shown(model)} cannot be reconciled: {solution.status}.")
        return solution.y.reshape(base.shape)
