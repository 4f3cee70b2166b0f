"""A new kind of constraint needs no change outside its own file. This one is the example of docs/architecture.md."""

from dataclasses import dataclass

import numpy as np
import pytest

from reconciliation import load_constraints
from reconciliation.compute.arrays.keys import Keys, narrow
from reconciliation.data.laying_out import Need
from reconciliation.model.constraints import kinds
from reconciliation.model.constraints.blocks import Block, Ends
from reconciliation.model.constraints.sets import Term, disagreement
from tests.support import cli, current, manifest, released, run

TABLES = {
    "sku": "group,sku,units\nKites,a,300\nKites,b,200\nYoyos,c,100\n",
    "total": "units\n600\n",
}


@dataclass(frozen=True)
class Ceiling:
    term: Term
    groups: Keys
    ends: Ends = Ends(at_most=400)

    def terms(self):
        return [self.term]

    def constant(self):
        return np.zeros(self.groups.size)

    def keys(self):
        return self.groups

    def block(self, totals):
        forecast = self.term.totals(totals, self.groups.size)
        allowed = np.minimum(forecast, self.ends.upper)
        figures = {"totals": [forecast.sum(), allowed.sum()], "apart": disagreement(forecast, allowed)}
        return Block(name="ceiling", kind="ceiling", tables=["sku"], columns=["group"], **figures)


def ceiling_needs(plan):
    yield Need("sku", "ceiling", columns=["group"])


def ceiling_sets(scope):
    entries = scope.coverages["sku"].entries(["group"], [])
    numbers, groups = entries.keys.distinct()
    yield Ceiling(Term("sku", narrow(entries.classes), narrow(numbers), entries.shares), groups)


@pytest.mark.parametrize("whole_units", [False, True])
def test_a_ceiling_for_each_group_is_solved_proven_and_explained(tmp_path, monkeypatch, whole_units):
    monkeypatch.setattr(kinds, "KINDS", [kinds.Kind(ceiling_needs, ceiling_sets), *kinds.KINDS])
    out, output = tmp_path / "out", {"whole_units": whole_units}
    status, said = run(tmp_path, TABLES, {"total": {"fixed": True}}, weighting="absolute", output=output)
    assert status == 0, said
    assert released(out, "sku")["units"].tolist() == pytest.approx([250, 150, 200])
    [rule] = manifest(out)["rules"]
    assert (rule["keys"], rule["binding"], rule["costliest"][0]["miss"]) == (2, 1, 100)
    assert "ceiling for group=Kites" in cli("explain", out, "sku", "--where", "sku=a")[1]
    assert "The ceiling binds in 1 of 2 keys" in (current(out) / "report.html").read_text()
    assert load_constraints(out).matrix().toarray().tolist() == [[1, 1, 0, 0], [0, 0, 1, 0], [1, 1, 1, -1]]
