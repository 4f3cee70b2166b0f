"""What a release keeps of the answer, so that anyone can prove it and explain it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from reconciliation.compute.arrays import Floats
from reconciliation.solvers.passes.answer import Answer
from reconciliation.solvers.problem import Dual


@dataclass(frozen=True, eq=False)
class Certificate:
    dual: Dual
    promised_totals: Mapping[str, Floats]  # by name, and then by class

    @staticmethod
    def of(answer: Answer) -> "Certificate":
        return Certificate(answer.dual, answer.values.promised_totals())

    def to_arrays(self) -> dict[str, Any]:
        return {**self.dual.to_arrays(), **self.promised_totals}

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> "Certificate":
        dual = Dual.from_arrays(arrays)
        return Certificate(dual, {name: totals for name, totals in arrays.items() if name not in dual.to_arrays()})
