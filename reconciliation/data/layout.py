"""What each column of a table is for. `laying_out.py` works that out."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from pydantic import BaseModel, ConfigDict

from reconciliation.data.measures import Measures
from reconciliation.plan import GRAINS, Time

PRESENCE = "tables with the row"


class Header(Protocol):
    """A table or a lookup, as far as a layout needs it."""

    name: str
    names: dict[str, str]
    comments: list[str]


class Join(BaseModel):
    """Columns that one of the plan's lookups gives a table."""

    model_config = ConfigDict(frozen=True)

    lookup: int
    key: str | list[str]
    columns: list[str]
    repeats: list[str] = []  # columns that an earlier lookup gives too, and that must be the same here
    time: Time | None = None  # how to read the table's periods, if they are one of several keys
    year_start: int | None = None  # the month in which the lookup's years begin, if the table's begin in another

    @property
    def keys(self) -> list[str]:
        return [self.key] if isinstance(self.key, str) else self.key


@dataclass(frozen=True)
class Joins:
    """All that a table looks up."""

    catalogs: Sequence[Join] = ()  # labels, looked up for each row
    calendars: Sequence[Join] = ()  # labels and periods, looked up for each class
    factors: Sequence[Join] = ()  # numbers, looked up for each row

    @property
    def for_labels(self) -> list[Join]:
        return [*self.catalogs, *self.calendars]

    @property
    def by_row(self) -> list[Join]:
        return [*self.catalogs, *self.factors]

    @property
    def all(self) -> list[Join]:
        return [*self.catalogs, *self.calendars, *self.factors]


class Margin(BaseModel):
    """One more way in which a swept table's rows are classed. `margins.py` says which tables have such."""

    model_config = ConfigDict(frozen=True)

    class_columns: list[str]
    named_labels: dict[str, list[str]] = {}

    @property
    def has_periods(self) -> bool:
        return any(column in GRAINS for column in self.class_columns)


def margin_name(table: str, margin: int) -> str:
    """Name a set of classes. A table's first margin, which for most is the only one, goes by the table's name."""
    return f"{table} margin {margin}" if margin else table


def best_margin(
    columns_by_margin: Sequence[Collection[str]], wanted: Collection[str], needed: Collection[str] = ()
) -> int:
    """Pick the first of the margins that tell apart all labels of the needed columns, and of the most wanted ones."""
    ranks = [(set(needed) <= set(columns), len(set(wanted).intersection(columns))) for columns in columns_by_margin]
    return ranks.index(max(ranks))


@dataclass(frozen=True)
class Layout:
    """The roles of a table's columns. Columns go by their keys, and `names` has the spelling that users see.

    Take SKUs by week, with a catalog, tied to groups by week. The dimensions are `sku` and `week`, and the catalog
    gives `group`. The class columns are `group` and `week`, so the rows of a class differ only in `sku`.
    """

    table: str
    names: Mapping[str, str]
    value: str
    dimensions: Sequence[str]  # its own columns that tell rows apart
    measures: Measures
    joins: Joins = Joins()
    class_columns: Sequence[str] = ()
    # In these class columns only the listed labels get classes of their own. All other labels share one.
    named_labels: Mapping[str, list[str]] = field(default_factory=dict)
    further_margins: Sequence[Margin] = ()
    margin: int = 0  # which of the table's margins `class_columns` are of
    merged: Sequence[str] = ()  # the tables whose rows are merged with its own, in the plan's order and itself included
    over_time: str = "sum"

    @property
    def name(self) -> str:
        """The name of its set of classes."""
        return margin_name(self.table, self.margin)

    @property
    def is_swept(self) -> bool:
        return bool(self.further_margins or self.margin)

    @property
    def all_margins(self) -> list[Margin]:
        return [
            Margin(class_columns=list(self.class_columns), named_labels=dict(self.named_labels)),
            *self.further_margins,
        ]

    @property
    def partners(self) -> list[str]:
        """The other tables that it is merged with."""
        return [table for table in self.merged if table != self.table]

    @property
    def presence_column(self) -> str | None:
        """A class column that says which of some merged tables have a row. It is needed only where they differ."""
        return PRESENCE if self.merged and PRESENCE in self.class_columns else None

    @property
    def stands_for_cells(self) -> bool:
        """Whether its rows would each be a class, if it were neither swept nor merged."""
        return self.is_swept or bool(self.merged)

    @property
    def further(self) -> list["Layout"]:
        """The same table as each further margin classes it."""
        return [
            replace(
                self,
                measures=replace(self.measures, table=margin_name(self.table, number)),
                joins=self.joins if margin.has_periods == self.has_time else replace(self.joins, calendars=()),
                class_columns=margin.class_columns,
                named_labels=margin.named_labels,
                further_margins=(),
                margin=number,
            )
            for number, margin in enumerate(self.further_margins, 1)
        ]

    @property
    def labels(self) -> list[str]:
        """Every column other than time that the table has or is given."""
        looked_up = [column for join in self.joins.for_labels for column in join.columns]
        return [column for column in (*self.dimensions, *looked_up) if column not in GRAINS]

    @property
    def has_time(self) -> bool:
        return any(column in GRAINS for column in self.dimensions)

    @property
    def series_columns(self) -> list[str]:
        """The table's own columns that tell one series from another."""
        return sorted(column for column in self.dimensions if column not in GRAINS)

    @property
    def within_class(self) -> list[str]:
        """The table's own columns in which the rows of one class can differ."""
        return [key for key in self.dimensions if key not in self.class_columns or key in self.named_labels]

    @property
    def deciding_columns(self) -> list[str]:
        """The class columns, without those that a catalog derives from the others."""
        in_full = set(self.class_columns) - set(self.named_labels)
        derived = {key for join in self.joins.catalogs if in_full.issuperset(join.keys) for key in join.columns}
        return [key for key in self.class_columns if key not in derived or key in self.dimensions]

    @property
    def base_name(self) -> str:
        """The name of the column in which a release keeps the team's own values."""
        return f"{self.names[self.value]}_base"

    def name_of(self, column: str) -> str:
        return self.names.get(column, column)
