"""Makes each team's forecast of the sample world, with its own bias and noise, and the actuals."""

import datetime as dt
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.cli.sample.world import FAMILIES, SORT_TYPES, Skus, Stream, World, horizon, period_starts
from reconciliation.compute.arrays import Floats, Ints
from reconciliation.sources.periods.civil import period_of

_EPOCH = dt.date(1970, 1, 1).toordinal()


class _Errors(NamedTuple):
    """How far off a team is, on a logarithmic scale."""

    bias: float
    by_series: float  # the standard deviation of an error that a series has in all its periods
    by_row: float


_DAILY_GROUP_ERRORS = _Errors(bias=-0.02, by_series=0.06, by_row=0.08)
_DAILY_SORT_ERRORS = _Errors(bias=0.0, by_series=0.02, by_row=0.05)
_MONTHLY_SORT_ERRORS = _Errors(bias=0.01, by_series=0.02, by_row=0.02)
_MONTHLY_FAMILY_ERRORS = _Errors(bias=0.04, by_series=0.05, by_row=0.03)


def expected_weekly_demand(world: World, weeks: Ints, snapshot_day: int) -> Floats:
    """Return the SKU team's view of demand, by group and week, which has a bias for each group."""
    daily = world.demand(np.arange(weeks[0], weeks[-1] + 7))
    weekly = daily.reshape(world.groups, -1, 7).sum(axis=2)
    bias = world.random(Stream.GROUP_BIAS, snapshot_day).lognormal(0.06, 0.18, (world.groups, 1))
    return (weekly * bias).astype(np.float32)


def weekly_sku_table(world: World, skus: Skus, weeks: Ints, expected: Floats, random: np.random.Generator) -> pa.Table:
    """Make the SKU team's forecast for one block, with an error for each row and another for each SKU."""
    sku_count = len(skus.ids)
    units = np.exp(0.2 * random.standard_normal((sku_count, len(weeks)), np.float32))
    units *= expected[skus.groups]
    rates = skus.rates * random.lognormal(-0.05, 0.25, sku_count)
    units *= rates.astype(np.float32)[:, None]
    return pa.table(
        {
            **_group_columns(world, np.repeat(skus.groups, len(weeks))),
            "sku": np.repeat(skus.ids, len(weeks)),
            "week": _dates(np.tile(weeks, sku_count)),
            "units": units.ravel(),
        }
    )


def actuals_table(world: World, skus: Skus, days: Ints, demand: Floats, random: np.random.Generator) -> pa.Table:
    """Make one block's sales, with a row for each SKU and day with a sale."""
    sold = random.poisson(skus.rates[:, None] * demand[skus.groups])
    sku, day = np.nonzero(sold)
    return pa.table(
        {
            **_group_columns(world, skus.groups[sku]),
            "sort_type": _labels(skus.sort_types[sku], SORT_TYPES),
            "sku": skus.ids[sku],
            "date": _dates(days[day]),
            "units": sold[sku, day].astype(np.int32),
        }
    )


def coarse_tables(world: World, rates: Floats, snapshot: dt.date) -> dict[str, pa.Table]:
    """Make the other four teams' forecasts, from the true rates by group and sort type."""
    days = horizon(snapshot)
    months = period_starts(days, "month")
    day_after_last_month = period_of(int(days[-1]), "month").days[-1] + 1
    days_of_whole_months = np.arange(months[0], day_after_last_month)
    in_horizon = days - months[0]

    # Each of these has the axes: group or family, sort type, day or month.
    daily_by_group = rates[:, :, None] * world.demand(days_of_whole_months)[:, None, :]
    first_groups = np.searchsorted(world.family_of, np.arange(world.families))
    daily_by_family = np.add.reduceat(daily_by_group, first_groups)
    monthly_by_family = np.add.reduceat(daily_by_family, months - months[0], axis=2)

    # The teams draw from one stream, so their order is part of the sample.
    random = world.random(Stream.COARSE_NOISE, snapshot.toordinal())
    daily_group = _forecast(daily_by_group.sum(axis=1)[:, in_horizon], _DAILY_GROUP_ERRORS, random)
    daily_sort = _forecast(daily_by_family[..., in_horizon], _DAILY_SORT_ERRORS, random)
    monthly_sort = _forecast(monthly_by_family, _MONTHLY_SORT_ERRORS, random)
    monthly_family = _forecast(monthly_by_family.sum(axis=1), _MONTHLY_FAMILY_ERRORS, random)
    return {
        "daily_group": _group_table(world, daily_group, days),
        "daily_sort": _sort_table(daily_sort, "date", days),
        "monthly_sort": _sort_table(monthly_sort, "month", months),
        "monthly_family": _family_table(monthly_family, months),
    }


def _forecast(truth: Floats, errors: _Errors, random: np.random.Generator) -> Floats:
    """Put a team's errors on the truth, whose last axis is time."""
    series_errors = random.lognormal(errors.bias, errors.by_series, (*truth.shape[:-1], 1))
    row_errors = random.lognormal(0, errors.by_row, truth.shape)
    return np.round(truth * (series_errors * row_errors), 3)


def _group_table(world: World, units: Floats, days: Ints) -> pa.Table:
    group, day = _cell_indices(units)
    return pa.table({**_group_columns(world, group), "date": _dates(days[day]), "units": units.ravel()})


def _sort_table(units: Floats, time_column: str, periods: Ints) -> pa.Table:
    family, sort_type, period = _cell_indices(units)
    labels = {"family": _labels(family, FAMILIES), "sort_type": _labels(sort_type, SORT_TYPES)}
    return pa.table({**labels, time_column: _dates(periods[period]), "units": units.ravel()})


def _family_table(units: Floats, months: Ints) -> pa.Table:
    family, month = _cell_indices(units)
    return pa.table({"family": _labels(family, FAMILIES), "month": _dates(months[month]), "units": units.ravel()})


def _cell_indices(cells: Floats) -> list[Ints]:
    """Return, for each axis, the index of every cell of the flattened array."""
    return [axis.ravel() for axis in np.indices(cells.shape)]


def _group_columns(world: World, groups: Ints) -> dict[str, pa.Array]:
    return {"family": _labels(world.family_of[groups], FAMILIES), "group": _labels(groups, world.group_names)}


def _labels(codes: Ints, names: Sequence[str]) -> pa.Array:
    """Make a dictionary column that holds only the range of names in use."""
    lowest = int(codes.min(initial=len(names) - 1))
    highest = int(codes.max(initial=0))
    dictionary = pa.array(names[lowest : highest + 1], pa.string())
    return pa.DictionaryArray.from_arrays((codes - lowest).astype(np.int32), dictionary)


def _dates(ordinals: Ints) -> pa.Array:
    return pa.array((ordinals - _EPOCH).astype(np.int32)).view(pa.date32())
