"""Gives a model all weights that do not follow from a row alone, and calibrates its quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass

from reconciliation.data.inputs import Workspace
from reconciliation.learning.archive import Archive
from reconciliation.learning.findings import Findings
from reconciliation.model.prepared import Prepared
from reconciliation.output.form import OutputForm
from reconciliation.remarks import Remark


@dataclass(frozen=True, eq=False)
class Learned:
    prepared: Prepared
    form: OutputForm
    findings: Findings | None = None
    remarks: Sequence[Remark] = ()


def learn(prepared: Prepared, archive: Archive, workspace: Workspace) -> Learned:
    """Most plans ask for none of this, so the rest of the package is imported only where one does."""
    plan = prepared.model.plan
    if plan.weighting == "square_root":
        from reconciliation.learning.weights import weigh_by_square_root

        prepared = weigh_by_square_root(prepared, workspace)
    if not plan.uses_history:
        return Learned(prepared, OutputForm.of(plan))
    from reconciliation.learning.from_history import learn_from_history

    return Learned(*learn_from_history(prepared, archive, workspace))
