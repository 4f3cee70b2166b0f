"""What a release stores of the answer: enough to prove it, and to explain it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.solvers.problem import Dual


@dataclass(frozen=True)
class Claim:
    dual: Dual
    whole: Floats | None = None  # under `whole_units`, what each class was to be rounded to

    def to_arrays(self) -> dict[str, Any]:
        return self.dual.to_arrays() | ({} if self.whole is None else {"whole": self.whole})

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> "Claim":
        return Claim(Dual.from_arrays(arrays), arrays.get("whole"))

    def equals(self, other: "Claim") -> bool:
        ours, theirs = self.to_arrays(), other.to_arrays()
        return ours.keys() == theirs.keys() and all(np.array_equal(ours[name], theirs[name]) for name in ours)
