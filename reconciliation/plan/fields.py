"""The kinds of value that a plan's keys take, and the base of its sections."""

import datetime as dt
import math
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from reconciliation import limits
from reconciliation.text import nearest


def as_texts(value: Any) -> Any:
    """Make a list of texts from one value or several, so that `2027` and `[2027]` both give `['2027']`."""
    items = value if isinstance(value, list | tuple) else [value]
    return [str(item) if isinstance(item, int | float | dt.date) else item for item in items]


def _on_one_line(value: Any) -> Any:
    return " ".join(str(value).split()) if isinstance(value, str | int | float) else value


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


Texts = Annotated[list[str], BeforeValidator(as_texts)]
Labels = Annotated[Texts, Field(min_length=1)]
FreeText = Annotated[str, BeforeValidator(_on_one_line), Field(max_length=1000)]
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

    @classmethod
    def respelt(cls, content: dict[str, Any]) -> dict[str, Any]:
        """Bring any second way of writing the section's keys to the usual one."""
        return content

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, content: Any) -> Any:
        if isinstance(content, dict):
            content = cls.respelt(content)
            known = [field.alias or name for name, field in cls.model_fields.items()]
            unknown = [f"unknown key `{key}`. {cls._advice(str(key), known)}" for key in content if key not in known]
            if unknown:
                raise ValueError(" ".join(unknown))
        return content

    @classmethod
    def _advice(cls, key: str, known: list[str]) -> str:
        """Name the section within this one that has the key, or else the nearest key."""
        for name, field in cls.model_fields.items():
            if isinstance(field.default, Section) and key in type(field.default).model_fields:
                return f"It belongs under `{name}`."
        return nearest(key, known)
