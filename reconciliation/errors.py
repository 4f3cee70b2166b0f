"""The failures that a user can act on. Anything else is a passing fault, and worth a retry."""

from collections.abc import Iterator
from contextlib import contextmanager


class ReconcileError(Exception):
    """A failure that running again will not cure."""

    exit_status = 1


class Refused(ReconcileError, ValueError):
    """The plan or an input cannot be used as it is."""

    exit_status = 2


class NoResult(ReconcileError):
    """Nothing is fit to release: the problem is infeasible, or the answer unconverged or invalid."""

    exit_status = 3


class Refusals:
    """Gathers refusals, so that a planner sees all of them at once."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, message: str) -> None:
        """Note a refusal, unless the same one has been noted."""
        if message not in self.messages:
            self.messages.append(message)

    @contextmanager
    def gathered(self) -> Iterator[None]:
        """Note a refusal that the block raises, and carry on after the block."""
        try:
            yield
        except Refused as refusal:
            self.add(str(refusal))

    def refuse_if_any(self) -> None:
        """Raise all that were noted as one refusal."""
        if self.messages:
            raise Refused("\n\n".join(self.messages))
