"""Defines every key of a plan. docs/plan.md is the reference."""

import codecs
import datetime as dt
import math
import re
import zoneinfo
from itertools import combinations
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from reconciliation import limits
from reconciliation.remarks import WarningKind
from reconciliation.text import amount, fold, listed, nearest, shown

Grain = Literal["date", "week", "month", "quarter", "year"]
Weighting = Literal["relative", "proportional", "absolute", "top_down", "bottom_up", "square_root", "learned"]
Method = Literal["newton", "lsqr", "projections", "dykstra", "admm"]
Unmatched = Literal["refuse", "skip", "zero"]
GRAINS: tuple[str, ...] = get_args(Grain)  # finest first


def _as_texts(value: Any) -> Any:
    """Make a list of texts from one value or several, so that `2027` and `[2027]` both give `['2027']`."""
    items = value if isinstance(value, list | tuple) else [value]
    return [str(item) if isinstance(item, int | float | dt.date) else item for item in items]


def _number_or_column(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("give a number or the name of a column")
    try:
        number = float(value)
    except ValueError:
        return value
    if not math.isfinite(number) or abs(number) > limits.MAGNITUDE:
        raise ValueError(f"give a finite number within ±{limits.MAGNITUDE:g}")
    return number


def _above_zero(factor: float | str) -> float | str:
    if isinstance(factor, float) and factor < 1 / limits.MAGNITUDE:
        raise ValueError("a factor must be above zero")
    return factor


def _flag_or_column(value: Any) -> Any:
    return {"true": True, "yes": True, "false": False, "no": False}.get(str(value).lower(), value)


def _known_encoding(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except (LookupError, UnicodeError):
        raise ValueError(f"{name!r} is not an encoding; try utf-8, utf-16, cp1252 or cp1251") from None
    return codecs.lookup(name).name


def _known_zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; give one such as Europe/Berlin") from None
    return name


Texts = Annotated[list[str], BeforeValidator(_as_texts)]
Labels = Annotated[Texts, Field(min_length=1)]
NumberOrColumn = Annotated[float | str, BeforeValidator(_number_or_column)]
Factor = Annotated[NumberOrColumn, AfterValidator(_above_zero)]
Amount = Annotated[float, Field(ge=-limits.MAGNITUDE, le=limits.MAGNITUDE)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0, le=limits.MAGNITUDE)]


class Section(BaseModel):
    """A part of a plan. It cannot be changed, and it refuses a key that it does not know."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, serialize_by_alias=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, content: Any) -> Any:
        if isinstance(content, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            unknown = [f"unknown key `{key}`. {nearest(str(key), known)}" for key in content if key not in known]
            if unknown:
                raise ValueError(" ".join(unknown))
        return content


class File(Section):
    """The place of a table, a lookup or the actuals, and how to read it where the files leave doubt."""

    path: str = Field(min_length=1, max_length=1000, pattern=r"^[^\x00]*$")
    rename: dict[str, str] = {}
    ignore: Texts = []
    exclude: dict[str, Labels] = {}
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    delimiter: str | None = Field(None, pattern=r"^[\t -!#-~]$")
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    day_first: bool | None = None
    week_named_by: Literal["first", "last"] | None = None


class Lookup(File):
    """A catalog or calendar, which gives a table that has its key the columns that the table lacks."""

    key: str | Labels

    @property
    def keys(self) -> list[str]:
        return [self.key] if isinstance(self.key, str) else self.key


class Quantities(File):
    """A file with a column of quantities, which is a table or the actuals."""

    value: str | None = None
    wide: Grain | None = None
    pivot: bool | None = None
    subtotals: Literal["refuse", "keep"] = "refuse"
    factor: Factor = 1.0


class Actuals(Quantities):
    """What was really sold."""

    to_date: bool = False


class Table(Quantities):
    """One team's forecast, and how freely its rows may move."""

    importance: NumberOrColumn = 1.0
    lower: NumberOrColumn | None = 0.0
    upper: NumberOrColumn | None = None
    fixed: Annotated[bool | str, BeforeValidator(_flag_or_column)] = False
    band: Texts = []
    stand_in: bool = False

    @field_validator("importance")
    @classmethod
    def _check_importance(cls, importance: float | str) -> float | str:
        if isinstance(importance, float) and importance < 1 / limits.MAGNITUDE:
            raise ValueError("importance must be above zero")
        return importance

    @property
    def setting_columns(self) -> dict[str, str]:
        """Return the settings that name a column, each with that column."""
        settings = {"importance": self.importance, "lower": self.lower, "upper": self.upper, "fixed": self.fixed}
        settings |= {f"band[{position}]": column for position, column in enumerate(self.band)}
        return {setting: column for setting, column in settings.items() if isinstance(column, str)}


class Agree(Section):
    """A tie that the plan asks for: two tables must have the same totals."""

    tables: tuple[str, str]
    by: Texts | None = None
    unmatched: Unmatched | None = None
    factor: dict[str, Factor] = {}

    @model_validator(mode="after")
    def _check_factor_names(self) -> Self:
        for name in self.factor.keys() - set(self.tables):
            raise ValueError(f"`factor` names `{name}`, which is not in this tie. {nearest(name, self.tables)}")
        return self


class Snapshots(Section):
    """A range of snapshots, with both its ends. Either may be left open."""

    first: dt.date | None = Field(None, alias="from")
    last: dt.date | None = Field(None, alias="to")

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.first and self.last and self.first > self.last:
            raise ValueError("`from` is after `to`")
        return self


class Override(Section):
    """A planner's decision on the sum of some rows: a total, a multiple of their forecast, or a cap."""

    table: str
    where: dict[str, Labels] = {}
    total: Amount | None = None
    scale: NonNegative | None = None
    at_least: Amount | None = None
    at_most: Amount | None = None
    snapshots: Snapshots | None = None

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        if (self.total is not None) + (self.scale is not None) + self.is_cap != 1:
            raise ValueError("give either `total`, or `scale`, or one or both of `at_least` and `at_most`")
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise ValueError("`at_least` is above `at_most`")
        return self

    @property
    def is_cap(self) -> bool:
        return self.at_least is not None or self.at_most is not None

    @property
    def ends(self) -> tuple[float, float]:
        """Return the least and the most that its rows may sum to, as far as that is known without them."""
        least, most = (self.at_least, self.at_most) if self.is_cap else (self.total, self.total)
        return -math.inf if least is None else least, math.inf if most is None else most

    def in_words(self) -> str:
        """Describe it for a message, as in `override of sku (family=Toys) to at most 900`."""
        where = "; ".join(f"{column}={listed(map(shown, labels))}" for column, labels in self.where.items())
        ends = {"at least ": self.at_least, "at most ": self.at_most, "": self.total}
        target = " and ".join(words + amount(end) for words, end in ends.items() if end is not None)
        target = target or f"{self.scale:g} times their forecast"
        return f"override of {self.table} ({where or 'all rows'}) to {target}"

    def applies(self, snapshot: dt.date | None) -> bool:
        """Tell whether it holds for a snapshot. In a run without a date, every override does."""
        if self.snapshots is None or snapshot is None:
            return True
        return (self.snapshots.first or dt.date.min) <= snapshot <= (self.snapshots.last or dt.date.max)


class Time(Section):
    """The names of each grain's time columns, and how to read their labels."""

    date: Texts = []
    week: Texts = []
    month: Texts = []
    quarter: Texts = []
    year: Texts = []
    day_first: bool | None = None
    week_named_by: Literal["first", "last"] = "first"
    zone: Annotated[str, AfterValidator(_known_zone)] | None = None

    def for_file(self, file: File) -> Self:
        """Return these settings with a file's own in their place, where it has any."""
        of_file = {"day_first": file.day_first, "week_named_by": file.week_named_by}
        return self.model_copy(update={setting: value for setting, value in of_file.items() if value is not None})


class Output(Section):
    """What the reconciled tables hold."""

    base: bool = True
    dtype: Literal["float64", "float32"] = "float64"
    whole_units: bool = False
    quantiles: Annotated[list[Annotated[float, Field(ge=1e-4, le=1 - 1e-4)]], Field(max_length=99)] = []

    @field_validator("quantiles")
    @classmethod
    def _in_order(cls, levels: list[float]) -> list[float]:
        return sorted({round(level, 6) for level in levels})

    @property
    def proven_dtype(self) -> str:
        """The type of the values whose optimality is proven. Whole units are rounded from an optimum in full."""
        return "float64" if self.whole_units else self.dtype


class Validation(Section):
    """The tolerances that a result must meet, and what a warning does to it."""

    coherence: Positive | None = None
    bounds: NonNegative = 0.0
    optimality: Positive = 1e-6
    change: NonNegative | None = None
    warnings: Literal["publish", "refuse"] = "publish"
    accept: Annotated[list[WarningKind], BeforeValidator(_as_texts)] = []


class Delivery(Section):
    """When a team's snapshot counts as delivered, and how long a run waits for it."""

    wait_hours: NonNegative = 6.0
    settle_seconds: NonNegative = 120.0
    marker: str | None = Field(default=None, pattern=r"^[_.][\w.-]+$")
    max_age_days: int = Field(default=0, ge=0, le=3660)
    stand_in_days: int = Field(default=14, ge=1, le=3660)


class Spot(Section):
    """The EC2 instances on which some stages run."""

    launch_template: str = Field(min_length=3, max_length=128)  # its name or id
    instance_types: Annotated[Labels, Field(max_length=100)]
    subnets: Labels
    stages: list[Literal["constraints", "solve", "validate"]] = ["solve"]
    on_demand_fallback: bool = False
    deadline_minutes: float = Field(240.0, gt=0, le=7 * 24 * 60)
    max_interruptions: int = Field(5, ge=0)
    python: str | None = Field(None, pattern=r"^/[^\x00]{1,500}$")  # one on the image that has the dependencies


class Compute(Section):
    """Where the work is done."""

    threads: int | None = Field(default=None, ge=1, le=1024)
    dask: str | None = None
    spot: Spot | None = None


class Plan(Section):
    """The tables, how they must agree, and how a disagreement is shared out among them."""

    format: int = 1
    name: str = "plan"
    value: str = "units"
    weighting: Weighting = "relative"
    epsilon: NonNegative | None = None
    method: Method = "newton"
    max_iterations: int | None = Field(None, ge=1)
    tables: dict[str, Table] = Field(min_length=1, max_length=limits.TABLES)
    agree: list[Agree] | None = None
    unmatched: Unmatched = "refuse"
    all_zero: Literal["keep", "spread"] = "keep"
    lookups: list[Lookup] = []
    overrides: list[Override] = []
    actuals: Actuals | None = None
    time: Time = Time()
    output: Output = Output()
    validation: Validation = Validation()
    delivery: Delivery = Delivery()
    compute: Compute = Compute()

    @field_validator("agree", mode="before")
    @classmethod
    def _expand_pairs(cls, agree: Any) -> Any:
        """Read the short form `[a, b]` as `{tables: [a, b]}`."""
        if not isinstance(agree, list | tuple):
            return agree
        return [{"tables": tie} if isinstance(tie, list | tuple) else tie for tie in agree]

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        for name in self.tables:
            if not re.fullmatch(r"\w([\w .-]{0,78}\w)?", name):
                raise ValueError(f"the table name {name!r} names a folder: use letters, digits, `_`, `-` and `.`")
        if len({fold(name) for name in self.tables}) < len(self.tables):
            raise ValueError("two table names differ only by case")
        named = [name for tie in self.agree or [] for name in tie.tables]
        named += [override.table for override in self.overrides]
        for name in named:
            if name not in self.tables:
                raise ValueError(f"there is no table `{name}`. {nearest(name, self.tables)}")
        if any(tie.tables[0] == tie.tables[1] for tie in self.agree or []):
            raise ValueError("a tie under `agree` needs two different tables")
        for name, table in self.tables.items():
            columns = [self.value_of(table), *table.setting_columns.values(), *self.factor_columns(table)]
            uses = [fold(column) for column in columns]
            reused = [column for column in table.band if uses.count(fold(column)) > 1]
            if reused:
                raise ValueError(
                    f"the `band` of {name} names `{reused[0]}`, which has another use. Take it off the list"
                )
        if self.is_tree_weighting:
            has_bounds = any(
                table.fixed or table.upper is not None or table.lower not in (0, None) for table in self.tables.values()
            )
            if has_bounds or self.overrides or self.method != "newton":
                raise ValueError(
                    f"`{self.weighting}` decides every row by itself, so it takes no `fixed`, `upper`, `overrides`, "
                    "other `lower` than 0 or null, or other `method`. Use `proportional` with a high importance instead"
                )
            if columns := [column for table in self.tables.values() for column in self.factor_columns(table)]:
                raise ValueError(
                    f"`{self.weighting}` splits a total by shares, so a factor must be one number, and not the column "
                    f"`{columns[0]}`. Use `proportional` with a high importance instead"
                )
        return self

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        if self.method != "newton" and any(override.is_cap for override in self.overrides):
            raise ValueError(
                f"`{self.method}` knows only equalities. For `at_least` and `at_most`, use `method: newton`"
            )
        if self.method != "newton" and self.output.whole_units:
            raise ValueError(
                f"`whole_units` rounds a proven optimum, and `{self.method}` gives none. Use `method: newton`"
            )
        return self

    @property
    def asked_ties(self) -> list[Agree]:
        """Return the ties under `agree`, or else one for every pair of tables."""
        return [Agree(tables=pair) for pair in combinations(self.tables, 2)] if self.agree is None else self.agree

    @property
    def follows_from_dual(self) -> bool:
        """Tell whether each written value is a function of its own row and its class's shadow price."""
        return self.method == "newton" and not self.output.whole_units

    @property
    def is_to_date(self) -> bool:
        return self.actuals is not None and self.actuals.to_date

    @property
    def uses_history(self) -> bool:
        """Tell whether a run needs the teams' past errors."""
        return self.weighting == "learned" or bool(self.output.quantiles)

    @property
    def weighs_classes(self) -> bool:
        """Tell whether a class's variance is its own, and not the sum of its rows'."""
        return self.weighting in ("square_root", "learned")

    @property
    def depends_on_actuals(self) -> bool:
        return self.actuals is not None and (self.is_to_date or self.uses_history)

    def factor_columns(self, file: File | None = None) -> list[str]:
        """List the columns that a table's factors name. Lookups and the actuals can hold any of the plan's."""
        names = [name for name, table in self.tables.items() if table == file or not isinstance(file, Table)]
        factors = [self.tables[name].factor for name in names]
        factors += [tie.factor.get(name, 1.0) for tie in self.agree or [] for name in names]
        factors += [self.actuals.factor] if self.actuals and not isinstance(file, Table) else []
        return list(dict.fromkeys(factor for factor in factors if isinstance(factor, str)))

    @property
    def is_tree_weighting(self) -> bool:
        """Tell whether the weighting only sums up a hierarchy, or splits down it."""
        return self.weighting in ("top_down", "bottom_up")

    def column_key(self, name: str) -> str:
        """Return the name by which a column is matched across tables. A time column goes by its grain."""
        folded = fold(name)
        return next((grain for grain in GRAINS if folded in map(fold, getattr(self.time, grain))), folded)

    def lookup_keys(self, number: int) -> list[str]:
        """List a lookup's key columns. Of time columns alone, the finest is the key: it takes the year beside it."""
        keys = list(dict.fromkeys(map(self.column_key, self.lookups[number].keys)))
        return [min(keys, key=GRAINS.index)] if set(keys) <= set(GRAINS) else keys

    def value_of(self, file: Quantities) -> str:
        """Return the name of the column that holds a file's quantities."""
        return file.value or self.value

    def spellings(self, file: File) -> dict[str, str]:
        """Return how the plan spells the columns that it mentions, by folded name. The file's own spelling wins."""
        names = [name for grain in GRAINS for name in getattr(self.time, grain)]
        names += [name for tie in self.agree or [] for name in tie.by or []]
        names += [key for lookup in self.lookups for key in lookup.keys]
        names += [name for override in self.overrides for name in override.where]
        names += [*file.ignore, *file.exclude, *file.rename.values(), *self.factor_columns(file)]
        if isinstance(file, Table):
            names += file.setting_columns.values()
        if isinstance(file, Quantities):
            names.append(self.value_of(file))
        return {fold(name): name.strip() for name in names}

    def identity(self) -> dict[str, Any]:
        """Return what decides a release: the plan without its paths, and without where and when it runs."""
        locations = {"__all__": {"path", "stand_in"}}
        left_out: Any = {"compute": True, "delivery": True, "tables": locations, "lookups": locations}
        left_out["actuals"] = {"path"} if self.depends_on_actuals else True
        return {**self.model_dump(mode="json", exclude=left_out), "order": list(self.tables)}
