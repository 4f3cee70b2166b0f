"""What is added up over a table's written rows. It feeds both validation and the report."""

from dataclasses import dataclass, field

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.output.validation._validate import MOVER_KINDS, MOVERS


@dataclass(frozen=True)
class Mover:
    """One of the rows that changed most."""

    key: dict[str, str | None]
    score: float
    base: float
    value: float
    series: tuple[int | str | None, ...]  # its class's series, then its labels within the class
    part: int
    other: float = 0.0  # what another table has for it


@dataclass
class Tally:
    figures: dict[str, float] = field(default_factory=dict)  # sums over rows, whose weights leave out the classes'
    movers: dict[str, list[Mover]] = field(default_factory=dict)  # by kind, largest first, one for each series
    faults: list[str] = field(default_factory=list)
    fingerprints: dict[str, int] = field(default_factory=dict)  # as in `Inspection`

    def __getitem__(self, name: str) -> float:
        return self.figures.get(name, 0.0)

    def scores_to_beat(self) -> Floats:
        """Give the score that a row needs to be among the movers, for each kind."""
        lists = (self.movers.get(kind, []) for kind in MOVER_KINDS)
        return np.array([movers[-1].score if len(movers) == MOVERS else 0.0 for movers in lists])

    def add(self, other: "Tally") -> None:
        for name, figure in other.figures.items():
            self.figures[name] = self[name] + float(figure)
        for kind, movers in other.movers.items():
            by_series: dict[object, Mover] = {}
            for mover in sorted([*self.movers.get(kind, []), *movers], key=lambda mover: -mover.score):
                by_series.setdefault(mover.series, mover)
            self.movers[kind] = list(by_series.values())[:MOVERS]
        self.faults += other.faults
        for name, fingerprint in other.fingerprints.items():
            self.fingerprints[name] = (self.fingerprints.get(name, 0) + fingerprint) % 2**64
