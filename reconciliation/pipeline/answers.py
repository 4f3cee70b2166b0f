"""A run's answer in its folder, so that a resumed run writes the rest of the same tables."""

import json
import logging
from typing import Any

from reconciliation.pipeline.runs import Run
from reconciliation.solvers.passes.answer import Answer, Values
from reconciliation.solvers.passes.in_memory import ListedValues
from reconciliation.solvers.problem import Dual
from reconciliation.solvers.record import SolverRecord
from reconciliation.storage.documents import Damaged, pack_arrays, prefixed, read_arrays, unprefixed

log = logging.getLogger("reconciliation")


def _values_of_kind(kind: str) -> type[Values]:
    from reconciliation.output.whole_units.rounding import RoundedValues  # other runs start sooner without it

    return {values.kind: values for values in (Values, ListedValues, RoundedValues)}[kind]


def stored_answer(run: Run) -> Answer | None:
    try:
        arrays = read_arrays(run.folder / "answer.npz")
    except FileNotFoundError:
        return None
    except Damaged as damage:
        log.warning("%s Solving again.", str(damage).partition(" Restore")[0])
        for name in ("parts.json", "answer.npz"):
            (run.folder / name).delete()
        return None
    values = _values_of_kind(str(arrays["kind"])).from_arrays(unprefixed("values/", arrays))
    return Answer(Dual.from_arrays(arrays), SolverRecord(**json.loads(str(arrays["record"]))), values)


def store_or_adopt(run: Run, answer: Answer) -> Answer:
    """Store the answer, unless a twin run was first. Then take that one's, so that both write the same tables."""
    arrays: dict[str, Any] = {"record": json.dumps(answer.record.model_dump()), "kind": answer.values.kind}
    arrays |= answer.dual.to_arrays() | prefixed("values/", answer.values.to_arrays())
    if (run.folder / "answer.npz").replace_if(None, pack_arrays(arrays)):
        return answer
    return stored_answer(run) or answer
