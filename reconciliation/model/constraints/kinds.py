"""The kinds of constraint. A new kind is its keys in the plan, a file beside this one, and a line in `KINDS`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from reconciliation.data.laying_out import Need
from reconciliation.model.constraints.overrides import override_needs, override_sets
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.sets import ConstraintSet
from reconciliation.model.constraints.ties.sets import tie_needs, tie_sets
from reconciliation.plan import Plan
from reconciliation.remarks import Remark


class Kind(NamedTuple):
    needs: Callable[[Plan], Iterable[Need]]  # is asked before any row is read
    build: Callable[[Scope], Iterable[ConstraintSet | Remark]]  # is asked once the classes are known


KINDS = [
    Kind(tie_needs, tie_sets),
    Kind(override_needs, override_sets),
]


@dataclass(frozen=True)
class Derivation:
    sets: list[ConstraintSet]
    remarks: list[Remark]


def needs_of(plan: Plan) -> list[Need]:
    """List what the plan's constraints need of the tables' layouts."""
    return [need for kind in KINDS for need in kind.needs(plan)]


def derive(scope: Scope) -> Derivation:
    """Build every set that the plan asks for. Both assembly and validation start here."""
    built = [item for kind in KINDS for item in kind.build(scope)]
    sets = [item for item in built if not isinstance(item, Remark)]
    return Derivation(sets, [item for item in built if isinstance(item, Remark)])
