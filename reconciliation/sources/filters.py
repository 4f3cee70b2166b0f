"""`only` and `exclude`, which say which of a file's rows belong to its table."""

import re
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BaseModel

from reconciliation.compute.arrays import Flags
from reconciliation.compute.arrays.keys import Coded, as_text
from reconciliation.plan import File, Plan

Matched = set[tuple[str, str]]  # the columns and labels of a filter that some row has, and other spellings of them


class Condition(NamedTuple):
    """A condition keeps or drops the rows that have some labels in one column."""

    setting: Literal["only", "exclude"]
    key: str
    labels: list[str]


class RowFilter(BaseModel):
    """A row is kept if it has a listed label in every column of `only`, and in no column of `exclude`."""

    only: dict[str, list[str]] = {}
    exclude: dict[str, list[str]] = {}

    @staticmethod
    def of(file: File, plan: Plan, types: Mapping[str, pa.DataType]) -> "RowFilter":
        def by_key(setting: Mapping[str, list[str]]) -> dict[str, list[str]]:
            labels = {plan.column_key(column): labels for column, labels in setting.items()}
            return {key: _as_read(labels[key], types.get(key, pa.null())) for key in labels}

        return RowFilter(only=by_key(file.only), exclude=by_key(file.exclude))

    def __bool__(self) -> bool:
        return bool(self.only or self.exclude)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.only, *self.exclude]))

    def in_words(self) -> str:
        """Name the settings that it comes from."""
        return " and ".join(dict.fromkeys(f"`{condition.setting}`" for condition in self.conditions()))

    def conditions(self) -> Iterator[Condition]:
        yield from (Condition("only", key, labels) for key, labels in self.only.items())
        yield from (Condition("exclude", key, labels) for key, labels in self.exclude.items())

    def also_only(self, labels: Mapping[str, list[str]]) -> "RowFilter":
        """Narrow it to some labels, which must be among those that it keeps."""
        return RowFilter(only={**self.only, **labels}, exclude=self.exclude)

    def also_without(self, key: str, labels: set[str]) -> "RowFilter":
        excluded = sorted(labels.union(self.exclude.get(key, ())))
        return RowFilter(only=self.only, exclude=self.exclude | {key: excluded})

    def kept_rows(self, columns: Mapping[str, Coded], rows: int, matched: Matched | None = None) -> Flags:
        """Flag the rows that it keeps, and add to `matched` those of its labels that any row has."""
        is_kept = np.ones(rows, bool)
        for setting, key, listed_labels in self.conditions():
            codes, labels = columns[key]
            texts, wanted = as_text(labels), pa.array(listed_labels, pa.string())
            is_label_listed = pc.is_in(texts, wanted)
            is_listed = is_label_listed.to_numpy(zero_copy_only=False)[codes]
            if matched is not None:
                is_alike = pc.is_in(bare_labels(texts), bare_labels(wanted)).to_numpy(zero_copy_only=False)[codes]
                matched.update((key, label) for label in Coded(codes[is_alike], labels).used_labels().to_pylist())
            is_kept &= is_listed if setting == "only" else ~is_listed
        return is_kept


def bare_labels(labels: pa.Array) -> pa.Array:
    """Take away what slips of the hand change: letter case, and spaces or a full stop around the label."""
    return pc.utf8_rtrim(pc.utf8_trim_whitespace(pc.utf8_lower(pc.utf8_normalize(labels, "NFKC"))), ".")


def _as_read(labels: list[str], kind: pa.DataType) -> list[str]:
    """A plan may spell timestamps to the nanosecond, as its file has them, but they are read to the microsecond."""
    if not pa.types.is_timestamp(kind):
        return labels
    return [re.sub(r"(\.\d{6})\d{3}", r"\1", label) for label in labels]
