"""What the solve hands on to the writing."""

import json
import logging
from dataclasses import dataclass, field
from typing import Any

from reconciliation.output.claim import Claim
from reconciliation.output.whole_units.totals import Quota
from reconciliation.output.write import Given
from reconciliation.release.manifest import SolverRecord
from reconciliation.sources.parts import Part
from reconciliation.storage import Location
from reconciliation.storage.documents import Damaged, read_arrays

log = logging.getLogger("reconciliation")


@dataclass(frozen=True)
class Answer:
    claim: Claim
    record: SolverRecord
    given: dict[tuple[str, int], Given] = field(default_factory=dict)  # by table and part

    def with_given(self, parts: list[Part]) -> list[tuple[Part, Given]]:
        return [(part, self.given.get((part.table, part.number))) for part in parts]

    def to_arrays(self) -> dict[str, Any]:
        given = {f"{number} {table}": some for (table, number), some in self.given.items()}
        return {**self.claim.to_arrays(), "record": json.dumps(self.record.model_dump()), **given}

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> "Answer":
        named = ((*name.partition(" ")[::2], some) for name, some in arrays.items() if " " in name)
        given = {(table, int(number)): Quota(*some) if some.ndim > 1 else some for number, table, some in named}
        return Answer(Claim.from_arrays(arrays), SolverRecord(**json.loads(str(arrays["record"]))), given)


def stored_answer(folder: Location) -> Answer | None:
    try:
        return Answer.from_arrays(read_arrays(folder / "answer.npz"))
    except FileNotFoundError:
        return None
    except Damaged as damage:
        log.warning("%s Solving again.", str(damage).partition(" Restore")[0])
        for name in ("parts.json", "answer.npz"):
            (folder / name).delete()
        return None
