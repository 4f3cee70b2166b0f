"""What a run tells the planner about the inputs: notes, warnings and refusals.

A check yields its remarks, and whoever runs the checks collects them, so that a planner sees all faults at once.
"""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel

from reconciliation.errors import Refusals, Refused

WarningKind = Literal[
    "aggregate_rows",
    "alternatives",
    "collapsed",
    "gaps",
    "history",
    "implausible",
    "negative_lines",
    "periods",
    "rounding",
    "stand_in",
    "totals_apart",
    "untied",
    "unused_setting",
]


@dataclass(frozen=True)
class Note:
    """Something that the run assumed or left out, and that needs no action."""

    text: str


class ReviewWarning(BaseModel):
    """The input may be right, but a planner would want to look first."""

    kind: WarningKind
    tables: list[str]
    text: str


@dataclass(frozen=True)
class Refusal:
    """A fault that stops the run, once the other checks have had their say."""

    text: str


Remark = Note | ReviewWarning | Refusal


class Remarks:
    """Collects remarks. It drops repeated warnings, and those of a kind that the plan accepts."""

    def __init__(self, accepted: Collection[WarningKind] = ()) -> None:
        self.accepted = accepted
        self.notes: list[str] = []
        self.warnings: list[ReviewWarning] = []
        self.refusals = Refusals()

    def add(self, remarks: Iterable[Remark]) -> None:
        for remark in remarks:
            if isinstance(remark, Note):
                self.notes.append(remark.text)
            elif isinstance(remark, Refusal):
                self.refusals.add(remark.text)
            elif remark.kind not in self.accepted and all(remark.text != known.text for known in self.warnings):
                self.warnings.append(remark)

    @contextmanager
    def catching_refusals(self) -> Iterator[None]:
        """Keep a `Refused` that the block raises for later, and go on after the block."""
        try:
            yield
        except Refused as refusal:
            self.refusals.add(str(refusal))

    def refuse_if_any(self) -> None:
        self.refusals.refuse_if_any()
