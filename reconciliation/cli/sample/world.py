"""The retailer behind the sample: its catalog and its true demand. Everything follows from the seed."""

import datetime as dt
import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.sources.periods.civil import period_of

SORT_TYPES = ["bulky", "chilled", "fragile", "sortable"]
FAMILIES = """Appliances Audio Automotive Baby Bakery Bath Beauty Bedding Beverages Books Cameras Camping Cleaning
Computers Crafts Cycling Dairy Decor Fishing Fitness Footwear Frozen Furniture Games Garden Grocery Hardware Health
Jewellery Kitchen Lighting Luggage Menswear Music Office Paint Party Pets Phones Produce Snacks Stationery Storage Tools
Toys Watches Womenswear""".split()  # noqa: SIM905
BLOCK_SKUS = 3200  # so that a block's weeks fill one batch
_MOST_GROUPS = 218
_ROWS_PER_FAMILY = 21_000
_FIRST_SKU_ID = 1_000_000
_HORIZON_MONTHS = 18
_SUNDAY = 6
_WEEKDAY_SCALES = np.array([0.92, 0.88, 0.9, 0.97, 1.1, 1.23, 1.0])  # from Monday
_YEAR_ZERO = dt.date(2026, 1, 1).toordinal()
_PEAK_TIME = 0.94  # as a share of the year, which is in December
_PEAK_WIDTH = 0.035


class Stream(IntEnum):
    """The independent streams of random numbers. Their values are part of the seed."""

    GROUP_SIZES = 1
    SKU_RATES = 2
    SEASONS = 3
    SKU_NOISE = 4
    GROUP_BIAS = 5
    COARSE_NOISE = 6


def horizon(snapshot: dt.date) -> Ints:
    """Return eighteen months of days, as ordinals, from the day after the snapshot. Both ends cut through a week."""
    years_on, month_index = divmod(snapshot.month - 1 + _HORIZON_MONTHS, 12)
    last = dt.date(snapshot.year + years_on, month_index + 1, min(snapshot.day, 28))
    if last.weekday() == _SUNDAY:
        last -= dt.timedelta(days=1)
    return np.arange(snapshot.toordinal() + 1, last.toordinal() + 1)


def period_starts(days: Ints, grain: str) -> Ints:
    """Return the first day of each period that these days touch."""
    return np.unique([period_of(int(day), grain).days[0] for day in days])


@dataclass(frozen=True, eq=False)
class Skus:
    """Some consecutive SKUs, with an entry for each in every array."""

    ids: Ints
    groups: Ints
    sort_types: Ints
    rates: Floats  # units a day


@dataclass(frozen=True)
class World:
    """A retailer with so many families, groups and SKUs. The SKUs are made a block at a time, and never kept."""

    seed: int
    families: int
    groups: int
    skus: int

    @staticmethod
    def of_size(rows: int, seed: int, snapshot: dt.date) -> "World":
        """Make a world with at least so many rows in that snapshot. From a million on, only the SKUs grow in number."""
        families = min(max(rows // _ROWS_PER_FAMILY, 2), len(FAMILIES))
        groups = round(families * _MOST_GROUPS / len(FAMILIES))
        days = horizon(snapshot)
        weeks = len(period_starts(days, "week"))
        months = len(period_starts(days, "month"))
        daily_rows = len(days) * (groups + families * len(SORT_TYPES))
        monthly_rows = months * families * (len(SORT_TYPES) + 1)
        skus = math.ceil((rows - daily_rows - monthly_rows) / weeks)
        return World(seed, families, groups, max(skus, groups * len(SORT_TYPES)))

    @property
    def blocks(self) -> int:
        return math.ceil(self.skus / BLOCK_SKUS)

    def random(self, stream: Stream, *keys: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream.value, *keys])

    @cached_property
    def family_of(self) -> Ints:
        """Return each group's family."""
        return np.arange(self.groups) * self.families // self.groups

    @cached_property
    def group_names(self) -> list[str]:
        first_of_family = np.searchsorted(self.family_of, self.family_of)
        numbers = np.arange(self.groups) - first_of_family + 1
        return [f"{FAMILIES[family]} {number}" for family, number in zip(self.family_of, numbers)]

    @cached_property
    def _group_ends(self) -> Ints:
        """Return where each group's SKUs end. A group has one of each sort type, and a random share of the rest."""
        shares = self.random(Stream.GROUP_SIZES).lognormal(0, 0.5, self.groups).cumsum()
        least = len(SORT_TYPES)
        spare_skus = self.skus - least * self.groups
        return least * np.arange(1, self.groups + 1) + np.round(spare_skus * shares / shares[-1])

    def block(self, number: int) -> Skus:
        """Make the SKUs of one block."""
        index = np.arange(number * BLOCK_SKUS, min((number + 1) * BLOCK_SKUS, self.skus))
        random = self.random(Stream.SKU_RATES, number)
        rates = random.lognormal(-1, 1.6, len(index))
        rates *= random.choice([1, 1e-3, 0], len(index), p=[0.9, 0.07, 0.03])  # a long tail, and dormant SKUs
        return Skus(
            ids=index + _FIRST_SKU_ID,
            groups=np.searchsorted(self._group_ends, index, "right"),
            sort_types=index % len(SORT_TYPES),
            rates=rates,
        )

    def demand(self, days: Ints) -> Floats:
        """Return the scale on the SKUs' rates, by group and day: seasons, weekdays, the holidays and a trend."""
        phase, swing, holidays, trend = self.random(Stream.SEASONS).uniform(size=(4, self.groups, 1))
        years = (days - _YEAR_ZERO) / 365.25
        season = 1 + 0.35 * swing * np.sin(2 * np.pi * (years + phase))
        widths_from_peak = (years % 1 - _PEAK_TIME) / _PEAK_WIDTH
        peak = 1 + 0.8 * holidays * np.exp(-(widths_from_peak**2))
        weekday = _WEEKDAY_SCALES[(days - 1) % 7]
        growth = np.exp(0.15 * (trend - 0.3) * np.tanh(years / 3) * 3)  # it levels off after some years
        return season * peak * weekday * growth
