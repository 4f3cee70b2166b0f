"""One true demand by item and day, and random tables that each hold their sums of it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

LEVELS = [[], ["family"], ["family", "group"], ["family", "group", "sku"], ["family", "sort"], ["sort"]]
GRAINS = ["date", "week", "month", "quarter"]
CALENDARS = ["civil", "civil", "split weeks", "fiscal lookup", "fiscal column", "fiscal quarters"]


@dataclass
class View:
    """A table, and for each item and day the row that covers it, or -1."""

    frame: pd.DataFrame
    labels: list[str]
    grain: str
    row_of: np.ndarray


class World:
    def __init__(self, seed, lacks_first=False):
        """With `lacks_first`, tables lack a branch in the period in which another begins."""
        self.random = random = np.random.default_rng(seed)
        self.calendar, self.is_ragged = random.choice(CALENDARS), random.random() < 0.5
        skus = np.arange(12)
        self.items = pd.DataFrame(
            {
                "family": [f"F{s // 6}" for s in skus],
                "group": [f"G{s // 2}" for s in skus],
                "sku": [f"S{s}" for s in skus],
            }
        ).assign(sort=["bulky", "small"] * 6)
        shapes = [(LEVELS[random.integers(6)], GRAINS[random.choice(4, p=[0.3, 0.3, 0.3, 0.1])]) for _ in range(4)]
        shapes = shapes[: random.integers(2, 5)]
        spans = [self._span() for _ in shapes]
        self.grains = grains = {grain for _, grain in shapes}
        if self.calendar == "fiscal quarters" and grains == {"week", "quarter"}:  # no column would say so
            self.calendar = "civil"
        self.days = self._days(has_days=bool(grains & {"date", "week"}))
        # Weeks are shared among months by their days, which is exact only if the days of a week are alike.
        has_shares = (
            self.calendar in ("civil", "fiscal quarters") and "week" in grains and grains & {"month", "quarter"}
        )
        if has_shares and not self.is_ragged and random.random() < 0.5:
            shapes, spans, has_shares = [*shapes, (list(self.items), "date")], [*spans, (0, len(self.days))], False
        self.closed = (self.days["weekday"] == random.integers(7)).to_numpy() & (
            not has_shares and random.random() < 0.3
        )
        self.demand = random.lognormal(2, 0.4, (12, len(self.days))) * ~self.closed
        if has_shares:
            self.demand = self.demand[:, self.days.groupby("week").ngroup().to_numpy()]
        self.views = {f"t{n}": self._view(*shape, *span) for n, (shape, span) in enumerate(zip(shapes, spans))}
        if self.is_ragged:
            self._drop_branches()
        if lacks_first:
            self._drop_a_first_period()

    def _days(self, has_days):
        first = pd.Timestamp("2026-09-28") + pd.Timedelta(days=int(self.random.integers(90)))
        dates = pd.Series(pd.date_range(first, periods=7 * 52))
        at = np.arange(len(dates))
        days = pd.DataFrame({"date": dates.dt.strftime("%Y-%m-%d"), "weekday": at % 7})
        days["week"] = days["date"].to_numpy()[at - at % 7]
        days["month"] = dates.dt.strftime("%Y-%m")
        quarters = (dates - pd.DateOffset(months=int(self.calendar == "fiscal quarters") * 4)).dt.to_period("Q")
        days["quarter"] = quarters.dt.strftime("%Y-Q%q")
        if self.calendar == "split weeks":
            days["week"] = days.groupby(["week", "month"])["date"].transform("first")
        if self.calendar in ("fiscal lookup", "fiscal column"):
            month = np.repeat(np.arange(12), np.tile(self.random.permutation([28, 28, 35]), 4))
            spelling = self.random.choice(["P{}", "2027-{:02}"][not has_days :])
            days["month"] = [spelling.format(number + 1) for number in month]
            days["quarter"] = [f"2027-Q{number // 3 + 1}" for number in month]
        return days

    def _span(self):
        return (
            (95, 270) if self.random.random() < 0.4 else (self.random.integers(92, 140), self.random.integers(215, 272))
        )

    def _view(self, labels, grain, start, stop):
        periods = self.days[grain]
        inside = periods.isin(periods[start:stop]).to_numpy()
        if self.calendar == "fiscal quarters" and grain == "date":
            inside = inside & ~self._looks_whole(inside)
        beside = []
        if self.calendar == "fiscal column" or (self.calendar == "fiscal quarters" and grain != "week"):
            beside = [
                coarser
                for coarser in GRAINS[2 + (self.calendar == "fiscal quarters") :]
                if GRAINS.index(coarser) > GRAINS.index(grain)
            ]
        cells = self.items[labels].assign(item=range(12)).merge(self.days[[grain, *beside]].reset_index(), how="cross")
        cells = cells[inside[cells["index"]] & ~(self.closed[cells["index"]] & (grain == "date"))]
        rows = cells.assign(units=self.demand[cells["item"], cells["index"]]).groupby([*labels, grain, *beside])
        row_of = np.full(self.demand.shape, -1)
        row_of[cells["item"], cells["index"]] = rows.ngroup()
        return View(rows["units"].sum().reset_index(), labels, grain, row_of)

    def _looks_whole(self, inside):
        """A quarter that is cut to 91 days cannot be told from a whole one of 13 weeks."""
        by_quarter = pd.Series(inside).groupby(self.days["quarter"])
        return ((by_quarter.transform("sum") == 91) & ~by_quarter.transform("all")).to_numpy()

    def _drop_branches(self):
        """Each table lacks a branch of its own, for good or for a period, that some other table shows to exist."""
        branches = self.random.permutation(6)
        for view, branch in zip(self.views.values(), branches):
            column = self.random.choice(["group", "group", "family", "sort"])
            label = self.items[column][2 * branch + (column == "sort") * (branch % 2)]
            if column not in view.labels or view.frame[column].nunique() < 2:
                continue
            dropped = view.frame[column] == label
            others = [other for other in self.views.values() if other is not view]
            if self.random.random() < 0.3:
                dropped &= view.frame[view.grain] == self.random.choice(view.frame[view.grain].unique())
                others = [other for other in others if other.grain in ("date", view.grain)]
                if view.grain == "week" and self.calendar in ("civil", "fiscal quarters"):
                    continue
                lost = np.isin(view.row_of, np.flatnonzero(dropped))
            else:
                lost = np.isin(view.row_of, np.flatnonzero(dropped)) & (abs(np.arange(len(self.days)) - 180) < 35)
                others = [other for other in others if "quarter" not in (other.grain, view.grain)]
            lost &= ~self.closed
            others = [other for other in others if column in other.labels]
            is_last = any(other.frame[column].nunique() < 2 for other in others)
            if lost.any() and not is_last and any((other.row_of[lost] >= 0).all() for other in others):
                self._drop(view, dropped)

    def _drop_a_first_period(self):
        self.is_ragged, day = (
            True,
            max(np.flatnonzero((seen.row_of >= 0).any(axis=0))[0] for seen in self.views.values()),
        )
        grouped = [view for view in self.views.values() if "group" in view.labels]
        view = max(grouped, key=lambda seen: GRAINS.index(seen.grain), default=None)
        others = [other for other in grouped if other is not view]
        is_shown = others and all(other.grain in ("date", view.grain) for other in others)
        is_shared = is_shown and view.grain == "week" and {"month", "quarter"} & self.grains
        if is_shown and not is_shared and all(seen.row_of[0, day] >= 0 for seen in grouped):
            self._drop(view, (view.frame["group"] == "G0") & (view.frame[view.grain] == self.days[view.grain][day]))

    def _drop(self, view, rows):
        view.row_of = np.append(np.where(rows, -1, np.cumsum(~rows) - 1), -1)[view.row_of]
        view.frame = view.frame[~rows].reset_index(drop=True)

    @property
    def settings(self):
        lookups = {"date": self.days[["date", "month", "quarter"]]} if self.calendar == "fiscal lookup" else {}
        return {"lookups": lookups, "unmatched": "skip" if self.is_ragged else "refuse"}

    def tables(self, noise=0.0):
        random = np.random.default_rng(0)
        return {
            name: view.frame.assign(units=view.frame["units"] * random.lognormal(0, noise, len(view.frame)))
            for name, view in self.views.items()
        }

    def sales(self):
        return self.items.merge(self.days[["date"]], how="cross").assign(units=self.demand.ravel())

    def shared_keys(self, first, second):
        """For each key at which two tables cover the same items and days, their rows."""
        left, right = self.views[first], self.views[second]
        labels = [label for label in left.labels if label in right.labels]
        grain = max(left.grain, right.grain, key=GRAINS.index)
        for items in self.items.groupby(labels).indices.values() if labels else [np.arange(12)]:
            for days in self.days.groupby(grain).indices.values():
                cells = np.ix_(items, days[~self.closed[days]])
                rows = [np.unique(view.row_of[cells]) for view in (left, right)]
                is_within = (
                    np.isin(view.row_of[:, ~self.closed], side_rows).sum() == view.row_of[cells].size
                    for view, side_rows in zip((left, right), rows)
                )
                if all(len(side_rows) and side_rows[0] >= 0 for side_rows in rows) and all(is_within):
                    yield [
                        np.union1d(side_rows, self._closed_rows(view, items, days))
                        for view, side_rows in zip((left, right), rows)
                    ]

    def _closed_rows(self, view, items, days):
        """The part of a split week can be one closed day."""
        return np.setdiff1d(view.row_of[np.ix_(items, days)], np.append(view.row_of[:, ~self.closed], -1))
