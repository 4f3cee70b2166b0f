"""Rows without an opinion are solved in a second stage, beside revenue, caps, holds and bounds."""

from dataclasses import replace

import numpy as np
import pytest

from reconciliation import reconcile
from reconciliation.solvers import stages
from tests.model.test_ties import table
from tests.support import manifest, planning, reference, run
from tests.support.weights import weighed_rows


def with_a_new_range(seed):
    """A feasible plan in which the SKUs of one group are all zero."""
    world = planning.draw(seed)
    sku = world.tables["sku"]
    is_new = (sku["group"] == "g0").to_numpy()
    sku.loc[is_new, ["units", "held"]] = 0.0, False
    world.weights[: len(sku)][is_new] = 1
    world.plan |= {"all_zero": "spread", "output": {"whole_units": False}}
    is_scaled = any("scale" in override for override in world.plan["overrides"])  # which is of the changed forecast
    return world if world.is_feasible and not is_scaled else None


def fault_of_stages(seed, folder):
    world = with_a_new_range(seed)
    status, said, values = planning.solved(world, folder, planning.limits_of(seed))
    if status:
        return said[-600:]
    rows = weighed_rows(folder / "out")
    follows = rows.follows > 0
    if not follows.any():
        return None
    slack = 1e-6 * (abs(values) + abs(world.base)) + 1e-6

    # Were the followers' own forecasts their results, no weight of theirs would move anything.
    at_rest = replace(world, correction=np.where(follows, values, 0), weights=world.weights.copy())
    at_rest.weights[follows] = 0.1 * world.weights[~follows].min()
    if (abs(at_rest.optimum() - values) > slack).any():
        return "the first stage is not at its optimum"

    ties, (caps, most) = world.ties[:, follows], world.caps
    ties, room = ties[ties.any(axis=1)], np.maximum(most - caps @ values, 0)
    bounds, caps = (world.lower[follows], world.upper[follows]), caps[:, follows]
    size, ours = follows.sum(), values[follows]
    divided = reference(np.zeros(size), ties, np.ones(size), ties @ ours, *bounds, (caps, caps @ ours + room))
    is_beaten = divided @ divided < (1 - 1e-9) * (ours @ ours) - 1e-9
    return "the second stage is not at its optimum" if is_beaten else None


@pytest.mark.parametrize("seed", [seed for seed in [*range(16), 28, 109, 188, 216, 263, 356] if with_a_new_range(seed)])
def test_both_stages_are_at_their_optimum(tmp_path, seed):
    assert fault_of_stages(seed, tmp_path) is None


NEW = {"sku": table("group sku", "Old a 30", "New x 0", "New y 0"), "group": table("group", "Old 40", "New 500")}


def test_the_followers_do_not_count_in_the_objective():
    found = reconcile(NEW, all_zero="spread", weighting="absolute")
    assert found.tables["group"]["units"].tolist() == pytest.approx([35, 500], rel=1e-10)
    assert found.objective == pytest.approx(25)


def test_a_solve_that_stops_after_one_round_fails_validation(tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "_SETTLED", 1.0)
    status, said = run(tmp_path, NEW, all_zero="spread")
    assert status == 3 and "Validation failed on following" in said


def test_followers_that_are_divided_otherwise_fail_validation(tmp_path, monkeypatch):
    from reconciliation.solvers.passes.answer import TableValues

    def uneven(values, number, dtype):
        return lambda batch: batch.optimum(values.prices) + ([0, 9, -9] if len(batch.local) == 3 else 0)

    monkeypatch.setattr(TableValues, "of_part", uneven)
    status, said = run(tmp_path, NEW, all_zero="spread")
    assert status == 3 and "Validation failed on dividing" in said


def test_a_cap_that_only_divides_the_followers_binds_at_no_cost(tmp_path):
    cap = {"table": "sku", "where": {"sku": "x"}, "at_most": 100}
    assert run(tmp_path, NEW, all_zero="spread", overrides=[cap])[0] == 0
    (figures,) = manifest(tmp_path / "out")["caps"]
    assert (figures["binds"], figures["total"]) == ("at_most", pytest.approx(100))
    assert figures["cost"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("method", ["lsqr", "dykstra", "admm"])
def test_the_papers_methods_come_near_in_one_round(method):
    found = reconcile(NEW, all_zero="spread", weighting="absolute", method=method)
    assert found.tables["sku"]["units"].tolist() == pytest.approx([35, 250, 250], rel=1e-6)


def test_a_new_range_is_not_taken_for_another_unit_in_a_tie_that_it_shares():
    tables = NEW | {"total": table("", "100")}
    tables["group"] = table("group", "Old 30", "New 70")
    assert reconcile(tables, all_zero="spread", agree=[["sku", "group"], ["sku", "total"]]).warnings == []
