"""How a check or an adjustment has the survey gather what it needs, and so spares itself a pass over the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.layout import Layout
from reconciliation.data.scanner import ClassedBatch
from reconciliation.limits import Limits

Gathered = TypeVar("Gathered")


@dataclass(frozen=True)
class SurveyedBatch(ClassedBatch):
    """Usable rows, with classes numbered as their part has met them."""

    keys: Keys  # of the batch's own classes
    numbers: RowColumns


class Gatherer(Protocol[Gathered]):
    """One gatherer takes each part's batches, on a worker. Another then takes the results of the table's parts."""

    def add_batch(self, batch: SurveyedBatch) -> None: ...

    def add_part(self, gathered: Gathered, classes: Ints) -> None:
        """Add a part's result. Its class i is `classes[i]` here."""

    def result(self, keys: Keys) -> Gathered:
        """Give what was gathered. `keys` are those of all classes that were met."""

    def reordered(self, gathered: Gathered, position: Ints) -> Gathered:
        """Move class i of a result to `position[i]`."""


GathererKind = Callable[[Layout, Limits], Gatherer[Any]]
