"""The sections of a plan that say where its inputs are, and how to read them."""

import codecs
import zoneinfo
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from reconciliation import limits
from reconciliation.plan.fields import (
    Factor,
    Labels,
    NonNegative,
    NumberOrColumn,
    Section,
    Texts,
)

Grain = Literal["date", "week", "month", "quarter", "year"]
GRAINS: tuple[str, ...] = get_args(Grain)  # finest first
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


class Quantities(File):
    """A file with a column of quantities, which is a table or the actuals."""

    value: str | None = None
    wide: Grain | None = None
    pivot: bool | None = None
    subtotals: Literal["refuse", "keep"] = "refuse"
    factor: Factor = 1.0

    @property
    def setting_columns(self) -> dict[str, str]:
        """Return the settings that name a column, each with that column."""
        return {}


class Actuals(Quantities):
    """What was really sold."""

    to_date: bool = False
    unreliable: str | None = None

    @property
    def setting_columns(self) -> dict[str, str]:
        return {"unreliable": self.unreliable} if self.unreliable else {}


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
        settings = {"importance": self.importance, "lower": self.lower, "upper": self.upper, "fixed": self.fixed}
        settings |= {f"band[{position}]": column for position, column in enumerate(self.band)}
        return {setting: column for setting, column in settings.items() if isinstance(column, str)}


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


class Delivery(Section):
    """When a team's snapshot counts as delivered, and how long a run waits for it."""

    wait_hours: NonNegative = 6.0
    settle_seconds: NonNegative = 120.0
    marker: str | None = Field(default=None, pattern=r"^[_.][\w.-]+$")
    max_age_days: int = Field(default=0, ge=0, le=3660)
    stand_in_days: int = Field(default=14, ge=1, le=3660)
