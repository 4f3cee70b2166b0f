"""The sections of a plan that say where its inputs are, and how to read them."""

import codecs
import datetime as dt
import zoneinfo
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from reconciliation import limits
from reconciliation.plan.fields import (
    Factor,
    Labels,
    NonNegative,
    NumberOrColumn,
    Section,
    Texts,
    as_texts,
)
from reconciliation.text import fold, nearest

Grain = Literal["date", "week", "month", "quarter", "year"]
GRAINS: tuple[str, ...] = get_args(Grain)  # finest first
OVERRIDE_NUMBERS = ("total", "scale", "at_least", "at_most", "at least", "at most")  # as a file may head them
OVERRIDE_PLACE = "#place"  # a column that says on which line of its file each override stood
FLAG_SETTINGS = ("fixed", "unreliable")  # whose columns hold yes and no, where those of other settings hold numbers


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


Zone = Annotated[str, AfterValidator(_known_zone)]
Month = Annotated[int, Field(ge=1, le=12)]
Days = Annotated[list[dt.date], BeforeValidator(as_texts)]
NamingDay = Literal["first", "last"]
WeekNumbers = Literal["iso", "sunday", "monday"]
Stamps = Literal["start", "end"]


class TimeSettings(Section):
    """How to read time labels. The plan has these under `time`, and a file can have its own.

    One that is None has its usual meaning, and the review speaks up if the labels seem to have another.
    """

    day_first: bool | None = None
    week_named_by: NamingDay | None = None
    week_numbers: WeekNumbers | None = None
    fiscal_year_starts: Month | None = None
    stamps: Stamps | None = None
    zone: Zone | None = None
    closed: Days | None = None

    @property
    def time_settings(self) -> dict[str, Any]:
        """Return those that are set."""
        settings = {name: getattr(self, name) for name in TimeSettings.model_fields}
        return {name: value for name, value in settings.items() if value is not None}


class File(TimeSettings):
    """The place of a table, a lookup or the actuals, and how to read it where the files leave doubt."""

    path: str = Field(min_length=1, max_length=1000, pattern=r"^[^\x00]*$")
    rename: dict[str, str] = {}
    ignore: Texts = []
    exclude: dict[str, Labels] = {}
    only: dict[str, Labels] = {}
    stack: dict[str, Labels] = {}
    value: str | None = None
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    delimiter: str | None = Field(None, pattern=r"^[\t -!#-~]$")
    decimal: Literal[".", ","] | None = None
    sheet: str | Labels | None = None

    @classmethod
    def respelt(cls, content: dict[str, Any]) -> dict[str, Any]:
        """Read `time: {stamps: end}` as `stamps: end`, since a planner may copy the plan's section to a table."""
        time = content.get("time")
        if not isinstance(time, dict):
            return content
        for key in time:
            if key in GRAINS:
                raise ValueError(f"name its `{key}` column with `rename`, or under the plan's own `time`")
            if key not in TimeSettings.model_fields:
                raise ValueError(f"unknown key `{key}` under `time`. {nearest(str(key), TimeSettings.model_fields)}")
            if key in content:
                raise ValueError(f"`{key}` is given twice, once under `time`. Keep one")
        return {key: value for key, value in content.items() if key != "time"} | time

    @model_validator(mode="after")
    def _check_lists(self) -> Self:
        if len(self.stack) > 1:
            raise ValueError("`stack` makes one new column. Give one name, with the columns that go under it")
        for setting, names in (("sheet", self.sheets), *(("stack", names) for names in self.stack.values())):
            if len(set(map(fold, names))) < len(names):
                raise ValueError(f"`{setting}` lists a name twice, whose rows would count twice")
        return self

    @property
    def sheets(self) -> list[str]:
        return [self.sheet] if isinstance(self.sheet, str) else self.sheet or []


class Lookup(File):
    """A catalog or calendar, which gives a table that has its key the columns that the table lacks."""

    key: str | Labels

    @model_validator(mode="after")
    def _check_value(self) -> Self:
        if bool(self.stack) != bool(self.value):
            raise ValueError("in a lookup, `value` names the column that `stack` fills. Give both, or neither")
        return self

    @property
    def keys(self) -> list[str]:
        return [self.key] if isinstance(self.key, str) else self.key


class Successors(Lookup):
    """A file with the columns `old` and `new`, which says that a label of the column `key` has been replaced."""

    key: str

    @field_validator("path")
    @classmethod
    def _check_undated(cls, path: str) -> str:
        if "{snapshot}" in path:
            raise ValueError("one file lists the successors of all snapshots, so take `{snapshot}` out of its path")
        return path

    @property
    def keys(self) -> list[str]:
        return ["old", "new"]


class OverrideFile(File):
    """A file with an override in each row."""

    @model_validator(mode="after")
    def _check_settings(self) -> Self:
        if "{snapshot}" in self.path:
            raise ValueError("take `{snapshot}` out of the path, and date the overrides in columns `from` and `to`")
        if self.stack or self.value:
            raise ValueError("a file of overrides has one in each row, so it takes no `stack` or `value`")
        return self


class Quantities(File):
    """A file with a column of quantities, which is a table or the actuals."""

    wide: Grain | None = None
    pivot: bool | None = None
    subtotals: Literal["refuse", "keep"] = "refuse"
    factor: Factor = 1.0

    @model_validator(mode="after")
    def _check_layout(self) -> Self:
        if self.wide and self.stack:
            raise ValueError("`wide` and `stack` each say which columns hold the values. Keep one")
        return self

    @property
    def setting_columns(self) -> dict[str, str]:
        """Return the settings that name a column, each with that column."""
        return {}


class Actuals(Quantities):
    """What was really sold."""

    of: str | None = None
    to_date: bool = False
    unreliable: str | None = None

    @property
    def setting_columns(self) -> dict[str, str]:
        return {"unreliable": self.unreliable} if self.unreliable else {}


def _check_correlation(smooth: float) -> float:
    if not 0 <= smooth < 1:
        raise ValueError("give a number from 0 up to but not 1, such as 0.9. At 0.999 it is nearly Denton's method")
    return smooth


class Table(Quantities):
    """One team's forecast, and how freely its rows may move."""

    importance: NumberOrColumn = 1.0
    lower: NumberOrColumn | None = 0.0
    upper: NumberOrColumn | None = None
    fixed: Annotated[bool | str, BeforeValidator(_flag_or_column)] = False
    over_time: Literal["sum", "last", "first", "mean"] = "sum"
    shares: bool = False
    smooth: Annotated[float, AfterValidator(_check_correlation)] = 0.0
    band: Texts = []
    stand_in: bool = False

    @field_validator("importance")
    @classmethod
    def _check_importance(cls, importance: float | str) -> float | str:
        if isinstance(importance, float) and importance < 1 / limits.MAGNITUDE:
            raise ValueError("importance must be above zero")
        return importance

    @model_validator(mode="after")
    def _check_shares(self) -> Self:
        for setting in ("fixed", "band") if self.shares else ():
            if getattr(self, setting):
                raise ValueError(f"under `shares` the table's numbers are no quantities, so it takes no `{setting}`")
        return self

    @property
    def setting_columns(self) -> dict[str, str]:
        settings = {"importance": self.importance, "lower": self.lower, "upper": self.upper, "fixed": self.fixed}
        settings |= {f"band[{position}]": column for position, column in enumerate(self.band)}
        return {setting: column for setting, column in settings.items() if isinstance(column, str)}


class Time(TimeSettings):
    """The names of each grain's time columns, and how to read their labels."""

    date: Texts = []
    week: Texts = []
    month: Texts = []
    quarter: Texts = []
    year: Texts = []

    def for_file(self, file: File) -> Self:
        """Return these settings with a file's own in their place, where it has any."""
        return self.model_copy(update=file.time_settings)

    @property
    def naming_day(self) -> str:
        return self.week_named_by or "first"

    @property
    def week_numbering(self) -> str:
        return self.week_numbers or "iso"

    @property
    def year_start(self) -> int:
        """The month in which years begin."""
        return self.fiscal_year_starts or 1

    @property
    def closed_days(self) -> frozenset[int]:
        """The days under `closed`, as ordinals."""
        return frozenset(date.toordinal() for date in self.closed or ())


class Delivery(Section):
    """When a team's snapshot counts as delivered, and how long a run waits for it."""

    wait_hours: NonNegative = 6.0
    settle_seconds: NonNegative = 120.0
    marker: str | None = Field(default=None, pattern=r"^[_.][\w.-]+$")
    max_age_days: int = Field(default=0, ge=0, le=3660)
    stand_in_days: int = Field(default=14, ge=1, le=3660)
