"""The plan as a whole, with the sections that state its constraints. docs/plan.md is the reference."""

import datetime as dt
import math
import re
from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from reconciliation import limits
from reconciliation.plan.combinations import check_combinations
from reconciliation.plan.fields import Amount, Factor, FreeText, Labels, NonNegative, Section, Texts
from reconciliation.plan.files import (
    GRAINS,
    Actuals,
    Delivery,
    File,
    Lookup,
    OverrideFile,
    Quantities,
    Successors,
    Table,
    Time,
)
from reconciliation.plan.rules import Rule, Unmatched
from reconciliation.plan.running import Compute, Output, Validation
from reconciliation.text import amount, fold, nearest, shown, where_text

Weighting = Literal["relative", "proportional", "absolute", "top_down", "bottom_up", "square_root", "learned"]
Method = Literal["newton", "lsqr", "projections", "dykstra", "admm"]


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
    owner: FreeText | None = None
    reason: FreeText | None = None
    source: FreeText | None = None  # such as `overrides.csv, line 2`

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
        """Describe it for a message, as in `override of sku (family=Toys) to at most 900 (by buying: Strike)`."""
        ends = {"at least ": self.at_least, "at most ": self.at_most, "": self.total}
        target = " and ".join(words + amount(end) for words, end in ends.items() if end is not None)
        target = target or f"{self.scale:g} times their forecast"
        words = f"override of {self.table} ({where_text(self.where) or 'all rows'}) to {target}"
        origin = [f"by {shown(self.owner)}"] if self.owner else []
        if self.reason:
            origin.append(shown(self.reason))
        remarks = list(filter(None, [": ".join(origin), self.source]))
        return f"{words} ({'; '.join(remarks)})" if remarks else words

    def applies(self, snapshot: dt.date | None) -> bool:
        """Tell whether it holds for a snapshot. In a run without a date, every override does."""
        if self.snapshots is None or snapshot is None:
            return True
        return (self.snapshots.first or dt.date.min) <= snapshot <= (self.snapshots.last or dt.date.max)


def _override_or_file(entry: Any) -> Any:
    """Choose the kind here, so that a mistake is not reported once for each."""
    if isinstance(entry, OverrideFile) or (isinstance(entry, dict) and "path" in entry):
        return OverrideFile.model_validate(entry)
    return Override.model_validate(entry)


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
    listed_overrides: list[Annotated[Override | OverrideFile, BeforeValidator(_override_or_file)]] = Field(
        [], alias="overrides"
    )
    rules: list[Rule] = []
    actuals: Actuals | None = None
    successors: list[Successors] = []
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

    @field_validator("successors", mode="before")
    @classmethod
    def _expand_single_file(cls, successors: Any) -> Any:
        return [successors] if isinstance(successors, dict) else successors

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        for name in self.tables:
            if not re.fullmatch(r"\w([\w .-]{0,78}\w)?", name):
                raise ValueError(f"the table name {name!r} names a folder: use letters, digits, `_`, `-` and `.`")
        if len({fold(name) for name in self.tables}) < len(self.tables):
            raise ValueError("two table names differ only by case")
        named = [name for tie in self.agree or [] for name in tie.tables]
        named += [override.table for override in self.overrides]
        named += [table for rule in self.rules for table in rule.tables]
        named += [self.actuals.of] if self.actuals and self.actuals.of else []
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
        check_combinations(self)
        return self

    def tied_with(self, tables: Iterable[str]) -> list[str]:
        """List these tables, and all that a chain of ties joins to one of them."""
        reached, ties = set(tables), self.asked_ties
        while more := {table for tie in ties if not reached.isdisjoint(tie.tables) for table in tie.tables} - reached:
            reached |= more
        return [table for table in self.tables if table in reached]

    def over_time_of(self, table: str) -> str:
        """Give a table's own `over_time`, or else that of the stocks or means that it is tied to."""
        others = self.tied_with([table]) if table in self.tables_not_summed else []
        settings = (self.tables[name].over_time for name in (table, *others))
        return next((setting for setting in settings if setting != "sum"), "sum")

    @property
    def tables_not_summed(self) -> list[str]:
        """List the stocks and means. The coarsest of some tied ones need not say that it is one."""
        named = [name for name, table in self.tables.items() if table.over_time != "sum"]
        return self.tied_with(named) if named else []

    @property
    def tables_of_shares(self) -> list[str]:
        return [name for name, table in self.tables.items() if table.shares]

    @property
    def smoothed_tables(self) -> list[str]:
        return [name for name, table in self.tables.items() if table.smooth and table.fixed is not True]

    @property
    def asked_ties(self) -> list[Agree]:
        """Return the ties under `agree`, or else one for every pair of tables."""
        return [Agree(tables=pair) for pair in combinations(self.tables, 2)] if self.agree is None else self.agree

    @property
    def untied_tables(self) -> list[str]:
        tied = {table for tie in self.asked_ties for table in tie.tables}
        return [table for table in self.tables if table not in tied]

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
        if isinstance(file, OverrideFile):
            return []
        names = [name for name, table in self.tables.items() if table == file or not isinstance(file, Table)]
        factors = [self.tables[name].factor for name in names]
        factors += [tie.factor.get(name, 1.0) for tie in self.agree or [] for name in names]
        factors += [term.factor for rule in self.rules for term in rule.terms if term.table in names]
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

    def by_column_key(self, where: Mapping[str, list[str]]) -> dict[str, list[str]]:
        """Return the labels of a `where` under the keys of their columns."""
        return {self.column_key(column): labels for column, labels in where.items()}

    def lookup_keys(self, number: int) -> list[str]:
        """List a lookup's key columns. Of time columns alone, the finest is the key: it takes the year beside it."""
        keys = list(dict.fromkeys(map(self.column_key, self.lookups[number].keys)))
        return [min(keys, key=GRAINS.index)] if set(keys) <= set(GRAINS) else keys

    @property
    def overrides(self) -> list[Override]:
        """List those that the plan spells out. Opening a run puts those of its files in the files' place."""
        return [entry for entry in self.listed_overrides if isinstance(entry, Override)]

    @property
    def override_files(self) -> list[OverrideFile]:
        return [entry for entry in self.listed_overrides if isinstance(entry, OverrideFile)]

    def value_of(self, file: File) -> str:
        """Return the name of the column that holds a file's quantities."""
        return file.value or self.value

    def spellings(self, file: File) -> dict[str, str]:
        """Return how the plan spells the columns that it mentions, by folded name. The file's own spelling wins."""
        names = [name for grain in GRAINS for name in getattr(self.time, grain)]
        names += [name for tie in self.agree or [] for name in tie.by or []]
        names += [key for lookup in self.lookups for key in lookup.keys]
        names += [name for override in self.overrides for name in override.where]
        names += [name for rule in self.rules for term in rule.terms for name in (*rule.by, *term.where)]
        names += [*file.ignore, *file.exclude, *file.only, *file.stack, *file.rename.values()]
        names += self.factor_columns(file)
        if isinstance(file, Quantities):
            names += [*file.setting_columns.values(), self.value_of(file)]
        return {fold(name): name.strip() for name in names}

    def identity(self) -> dict[str, Any]:
        """Return what decides a release: the plan without its paths, and without where and when it runs."""
        locations = {"__all__": {"path", "stand_in"}}
        left_out: Any = {"compute": True, "delivery": True, "tables": locations, "lookups": locations}
        left_out["successors"] = locations
        left_out["actuals"] = {"path"} if self.depends_on_actuals else True
        return {**self.model_dump(mode="json", exclude=left_out), "order": list(self.tables)}

    def identity_apart_from_weights(self) -> dict[str, Any]:
        """Return what decides a snapshot's constraints, which plans that differ only in their weights can share."""
        if self.all_zero == "spread":  # whose variance follows the weights
            return self.identity()
        kinds = {
            name: [table.setting_columns, table.shares, table.over_time, name in self.smoothed_tables]
            for name, table in self.tables.items()
        }
        weights = {"weighting": self.weighting if self.is_tree_weighting else None, "epsilon": None, "method": None}
        return self.identity() | weights | {"tables": kinds, "actuals": self.is_to_date}
