"""What each column of a table is for."""

from collections.abc import Mapping
from typing import Protocol

from pydantic import BaseModel, ConfigDict, Field

from reconciliation.compute.arrays import Floats
from reconciliation.data.measures import Factor
from reconciliation.plan import GRAINS, Time


class Columns(Protocol):
    """A table or a lookup, as far as a layout needs it."""

    name: str
    names: dict[str, str]
    comments: list[str]


class Join(BaseModel):
    """Columns that one of the plan's lookups gives a table."""

    lookup: int
    key: str | list[str]
    columns: list[str]
    repeats: list[str] = []  # columns that an earlier lookup gives too, and that must be the same here
    time: Time | None = None  # how to read the table's periods, if they are one of several keys

    @property
    def keys(self) -> list[str]:
        return [self.key] if isinstance(self.key, str) else self.key


class Layout(BaseModel):
    """Columns go by their keys; `names` has the spelling that users see."""

    model_config = ConfigDict(serialize_by_alias=True)

    table: str
    names: dict[str, str]
    value: str
    dimensions: list[str]
    catalogs: list[Join] = []
    calendars: list[Join] = []
    class_columns: list[str] = []
    # Class columns in which only the labels named by overrides count.
    override_labels: dict[str, list[str]] = Field(default={}, alias="watched")
    power: int = 0
    epsilon: float = 0.0
    importance: float | str = 1.0
    lower: float | str | None = None
    upper: float | str | None = None
    fixed: bool | str = False
    spread_variance: float = 0.0  # of a row that has no opinion, under `all_zero: spread`
    factor: Factor = Factor()  # in every tie
    products: list[tuple[str, ...]] = []  # for each measure but its own, the columns that the value is multiplied by
    factor_lookups: list[Join] = []
    is_whole: bool = False
    band: list[str] = []
    quantiles: list[float] = []
    is_by_series: bool = False  # whether something was learned of its series, whose labels the passes then need

    @property
    def labels(self) -> list[str]:
        """Every column other than time that the table has or is given."""
        supplied = [column for join in (*self.catalogs, *self.calendars) for column in join.columns]
        return [column for column in (*self.dimensions, *supplied) if column not in GRAINS]

    @property
    def joins(self) -> list[Join]:
        return [*self.catalogs, *self.calendars, *self.factor_lookups]

    @property
    def has_time(self) -> bool:
        return any(column in GRAINS for column in self.dimensions)

    @property
    def scale(self) -> float:
        """The table's own importance. It is left out of each row's variance, so one summary serves any value."""
        return self.importance if isinstance(self.importance, float) else 1.0

    @property
    def number_columns(self) -> list[str]:
        """The table's own columns that a row's numbers come from."""
        settings = [self.value, self.importance, self.lower, self.upper, self.fixed]
        settings += [key for key in self.factor_columns if key in self.names]
        for join in self.factor_lookups:
            wanted = {*join.keys, *(GRAINS if join.time else ())}
            settings += [key for key in self.dimensions if key in wanted]
        settings += self.class_inputs if self.looks_up_twice else []
        settings += [*self.band, *(self.series_columns if self.is_by_series else ())]
        return list(dict.fromkeys(column for column in settings if isinstance(column, str)))

    @property
    def series_columns(self) -> list[str]:
        return sorted(key for key in self.dimensions if key not in GRAINS)

    @property
    def quantile_names(self) -> list[str]:
        """Such as units_p05 and units_p97_5."""
        percents = (f"{100 * level:07.4f}".rstrip("0").rstrip(".").replace(".", "_") for level in self.quantiles)
        return [f"{self.names[self.value]}_p{percent}" for percent in percents]

    @property
    def factor_columns(self) -> list[str]:
        return sorted({column for product in self.products for column in product})

    @property
    def looks_up_twice(self) -> bool:
        """Whether the key of a looked-up factor is looked up itself."""
        return any(key not in (*self.dimensions, *GRAINS) for join in self.factor_lookups for key in join.keys)

    @property
    def measures(self) -> list[str]:
        return [Factor(1.0, product).measure(self.table) for product in [(), *self.products]]

    def own_factor(self, factors: Floats | None) -> Floats | float:
        """The table's `factor`, given each row's factors."""
        by_row = (
            factors[self.products.index(self.factor.columns)] if factors is not None and self.factor.columns else 1.0
        )
        return self.factor.number * by_row

    def counted(self, by_measure: Mapping[str, Floats]) -> Floats:
        """The table's totals by class, as they count in a tie that has no factor of its own."""
        return self.factor.applied(self.table, by_measure)

    @property
    def class_inputs(self) -> list[str]:
        """The table's own columns that decide a row's class."""
        needed = {*self.class_columns, *(key for join in self.catalogs if join.columns for key in join.keys)}
        return [column for column in self.dimensions if column in needed]

    @property
    def within_class(self) -> list[str]:
        """The table's own columns in which the rows of one class can differ."""
        return [key for key in self.dimensions if key not in self.class_columns or key in self.override_labels]

    @property
    def base_name(self) -> str:
        return f"{self.names[self.value]}_base"

    def name_of(self, column: str) -> str:
        return self.names.get(column, column)
