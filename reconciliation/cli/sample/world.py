"""The retailer behind the sample: its catalog and its true demand. Everything follows from the seed."""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.sources.periods.spellings import period_of

SORT_TYPES = ["bulky", "chilled", "fragile", "sortable"]
FAMILIES = """Appliances Audio Automotive Baby Bakery Bath Beauty Bedding Beverages Books Cameras Camping Cleaning
Computers Crafts Cycling Dairy Decor Fishing Fitness Footwear Frozen Furniture Games Garden Grocery Hardware Health
Jewellery Kitchen Lighting Luggage Menswear Music Office Paint Party Pets Phones Produce Snacks Stationery Storage Tools
Toys Watches Womenswear""".split()  # noqa: SIM905
BLOCK_SKUS = 3200  # so that a block's weeks fill one batch
_GROUPS, _ROWS_PER_FAMILY = 218, 21_000
_WEEKDAYS = np.array([0.92, 0.88, 0.9, 0.97, 1.1, 1.23, 1.0])


def horizon(snapshot: dt.date) -> Ints:
    """Eighteen months of days, as ordinals, from the day after the snapshot. Both ends cut through a week."""
    year, month = divmod(snapshot.year * 12 + snapshot.month - 1 + 18, 12)
    last = dt.date(year, month + 1, min(snapshot.day, 28))
    return np.arange(snapshot.toordinal() + 1, last.toordinal() + 1 - (last.weekday() == 6))


def period_starts(days: Ints, grain: str) -> Ints:
    return np.unique([period_of(int(day), grain).first or 0 for day in days])


@dataclass(frozen=True)
class Skus:
    ids: Ints
    groups: Ints
    sort_types: Ints
    rates: Floats  # units a day


@dataclass(frozen=True)
class World:
    seed: int
    families: int
    groups: int
    skus: int

    @staticmethod
    def of_size(rows: int, seed: int, snapshot: dt.date) -> "World":
        """With at least so many rows in that snapshot. From a million on, only the number of SKUs grows."""
        families = min(max(rows // _ROWS_PER_FAMILY, 2), len(FAMILIES))
        groups, days = round(families * _GROUPS / len(FAMILIES)), horizon(snapshot)
        weeks, months = (len(period_starts(days, grain)) for grain in ("week", "month"))
        coarse = len(days) * (groups + families * len(SORT_TYPES)) + months * families * (len(SORT_TYPES) + 1)
        return World(seed, families, groups, max(-(-(rows - coarse) // weeks), groups * len(SORT_TYPES)))

    def random(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose])

    @cached_property
    def family_of(self) -> Ints:
        return np.arange(self.groups) * self.families // self.groups

    @cached_property
    def group_names(self) -> list[str]:
        within = np.arange(self.groups) - np.searchsorted(self.family_of, self.family_of)
        return [f"{FAMILIES[family]} {number + 1}" for family, number in zip(self.family_of, within)]

    @cached_property
    def _group_ends(self) -> Ints:
        shares = self.random(1).lognormal(0, 0.5, self.groups).cumsum()
        least = len(SORT_TYPES)
        return least * np.arange(1, self.groups + 1) + np.round((self.skus - least * self.groups) * shares / shares[-1])

    def block(self, number: int) -> Skus:
        index = np.arange(number * BLOCK_SKUS, min((number + 1) * BLOCK_SKUS, self.skus))
        random = self.random(2, number)
        rates = random.lognormal(-1, 1.6, len(index))
        rates *= random.choice([1, 1e-3, 0], len(index), p=[0.9, 0.07, 0.03])  # a long tail, and dormant SKUs
        return Skus(
            index + 1_000_000, np.searchsorted(self._group_ends, index, "right"), index % len(SORT_TYPES), rates
        )

    def demand(self, days: Ints) -> Floats:
        """By group and day, the factor on its SKUs' rates: seasons, weekdays, the holidays and a trend."""
        phase, swing, holidays, trend = self.random(3).uniform(size=(4, self.groups, 1))
        years = (days - dt.date(2026, 1, 1).toordinal()) / 365.25
        season = 1 + 0.35 * swing * np.sin(2 * np.pi * (years + phase))
        peak = 1 + 0.8 * holidays * np.exp(-(((years % 1 - 0.94) / 0.035) ** 2))
        return season * peak * _WEEKDAYS[(days - 1) % 7] * np.exp(0.15 * (trend - 0.3) * np.tanh(years / 3) * 3)
