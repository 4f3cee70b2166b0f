"""What history has taught, as the passes need it."""

from dataclasses import dataclass, field, fields
from typing import Any

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.output.intervals import Intervals


@dataclass(frozen=True)
class ClassWeights:
    """By column of B. A row takes the value clip(base − its own variance × (shadow price / importance − offset))."""

    importance: Floats
    offset: Floats
    variance: Floats  # of the class's total


@dataclass
class Learned:
    weights: ClassWeights | None = None
    dispersion: dict[str, ByHash] = field(default_factory=dict)  # by table and series: a factor in its rows' variance
    intervals: dict[str, Intervals] = field(default_factory=dict)
    stretch: dict[str, Floats] = field(default_factory=dict)  # of the intervals, by class
    spread: dict[str, ByHash] = field(default_factory=dict)  # the same by series

    def to_arrays(self) -> dict[str, Any]:
        parts = {"weights/": self.weights} if self.weights else {}
        parts |= {f"{kind}/{table}": one for kind in _KINDS for table, one in getattr(self, kind).items()}
        arrays = {f"{name}/{one.name}": getattr(part, one.name) for name, part in parts.items() for one in fields(part)}
        return arrays | {f"stretch/{table}/classes": values for table, values in self.stretch.items()}

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> "Learned":
        parts: dict[str, dict[str, dict[str, Any]]] = {kind: {} for kind in (*_KINDS, "weights", "stretch")}
        for name, values in arrays.items():
            kind, table, own = name.split("/")
            parts[kind].setdefault(table, {})[own] = values[()]
        return Learned(
            ClassWeights(**parts["weights"][""]) if parts["weights"] else None,
            stretch={table: own["classes"] for table, own in parts["stretch"].items()},
            **{kind: {table: make(**own) for table, own in parts[kind].items()} for kind, make in _KINDS.items()},
        )


_KINDS: dict[str, Any] = {"dispersion": ByHash, "intervals": Intervals, "spread": ByHash}
