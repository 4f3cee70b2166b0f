"""Overrides with `at_least`, `at_most` and `scale`."""

import io

import numpy as np
import pandas as pd
import pytest

from reconciliation import NoResult, Refused, load_constraints, reconcile
from reconciliation.release.files import MULTIPLIERS
from reconciliation.storage import locate
from reconciliation.storage.documents import read_arrays, write_arrays
from tests.support import cli, released, run, write_plan
from tests.support.tables import PAIR, stacked

TABLES = {name: pd.read_csv(io.StringIO(text)) for name, text in PAIR.items()}
KITE = {"table": "fine", "where": {"sku": "kite"}}


def capped(*aims, **settings):
    return reconcile(TABLES, overrides=[KITE | aim for aim in aims], **settings)


def test_a_cap_that_binds_is_a_total_and_its_cost_is_the_slope():
    cap, total, looser = capped({"at_most": 31}), capped({"total": 31}), capped({"at_most": 31.001})
    assert stacked(cap.tables) == pytest.approx(stacked(total.tables), rel=1e-12)
    [figures] = cap.caps
    assert (figures["binds"], figures["base"], figures["total"]) == ("at_most", 30, pytest.approx(31))
    assert figures["cost"] == pytest.approx((cap.objective - looser.objective) / 0.001, rel=1e-3)


def test_caps_on_the_same_rows_do_not_conflict():
    found = capped({"at_most": 33}, {"at_most": 31}, {"at_least": 5, "at_most": 32})
    assert [cap["binds"] for cap in found.caps] == [None, "at_most", None]


def test_a_cap_with_room_leaves_untied_rows_exactly_as_they_are():
    found = reconcile({"fine": TABLES["fine"].assign(units=[0.1, 0, 0.7])}, overrides=[{"table": "fine", "at_most": 1}])
    assert found.tables["fine"]["units"].tolist() == [0.1, 0, 0.7] and found.caps[0]["cost"] == 0


def test_scale_goes_by_the_teams_own_total():
    assert capped({"scale": 1.5}).tables["fine"]["units"][0] == pytest.approx(45)


def test_a_conflict_names_the_caps_and_the_key():
    overrides = [KITE | {"at_least": 90}, {"table": "coarse", "where": {"group": "Toys"}, "at_most": 80}]
    with pytest.raises(NoResult) as failure:
        reconcile(TABLES, overrides=overrides)
    assert all(words in str(failure.value) for words in ("by 10 units", "at least 90", "at most 80", "for group=Toys"))


@pytest.mark.parametrize(
    ("aim", "settings", "message"),
    [
        ({}, {}, "give either `total`, or `scale`"),
        ({"total": 1, "at_most": 2}, {}, "give either"),
        ({"at_least": 3, "at_most": 2}, {}, "`at_least` is above `at_most`"),
        ({"scale": -1}, {}, "scale"),
        ({"at_most": 2}, {"method": "admm"}, "`admm` knows only equalities"),
    ],
)
def test_overrides_that_cannot_work(aim, settings, message):
    with pytest.raises(Refused, match=message):
        capped(aim, **settings)


def test_a_multiplier_of_the_wrong_sign_fails_validation(tmp_path):
    """The optimum with the kite held at 50 keeps to a cap of 50, and is not the optimum under it."""
    run(tmp_path / "held", PAIR, overrides=[KITE | {"total": 50}])
    plan = write_plan(tmp_path, PAIR, overrides=[KITE | {"at_most": 50}])
    started = cli("start", plan, "--out", tmp_path / "out")[1].strip()
    assert [cli(stage, started)[0] for stage in ("constraints", "solve")] == [0, 0]
    for table in PAIR:
        released(tmp_path / "held/out", table).to_parquet(f"{started}/release/tables/{table}/part-00000.parquet")
    stored = locate(started) / "release" / MULTIPLIERS
    write_arrays(stored, read_arrays(stored) | {"multipliers": load_constraints(tmp_path / "held/out").multipliers})
    said = cli("validate", started)[1]
    assert said.count("Validation failed") == 1 and "failed on optimality" in said


def test_the_command_explain_and_the_stored_constraints_tell_of_caps(tmp_path):
    status, said = run(tmp_path, PAIR, overrides=[KITE | {"at_most": 31}, {"table": "coarse", "at_least": 1}])
    assert status == 0 and "to at most 31 binds." in said and "to at least 1 has room" in said
    assert "It binds. Its rows were forecast at 30 and end at 31" in cli("explain", tmp_path / "out", "fine")[1]
    stored, y = load_constraints(tmp_path / "out"), stacked({name: released(tmp_path / "out", name) for name in PAIR})
    assert stored.matrix() @ y == pytest.approx(stored.b, abs=1e-10)
    assert (stored.at_least.tolist(), stored.at_most.tolist()) == ([0, 0, -np.inf, 1], [0, 0, 31, np.inf])
