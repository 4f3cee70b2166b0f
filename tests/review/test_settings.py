"""A setting that does nothing is refused if it almost surely missed its aim, and else gets a warning."""

import pandas as pd
import pytest

from reconciliation import Refused, reconcile
from tests.support import manifest, run
from tests.support.tables import FINE, PAIR

WEEKLY = pd.DataFrame({"week": ["2027-03-01", "2027-03-08", "2027-03-22"], "units": 70.0})
NUMBERED = pd.DataFrame({"year": [2027, 2027, 2028], "month": [3, 4, 3], "units": 100.0})


@pytest.mark.parametrize(
    ("fine", "plan", "setting"),
    [
        ({"exclude": {"sku": ["hose", "Total"]}}, {"unmatched": "skip"}, "Total"),
        ({"exclude": {"sku": ["yoyos"]}}, {}, "Did you mean yoyo?"),
        ({"ignore": ["comment"]}, {}, "ignore: [comment]"),
        ({"rename": {"category": "group"}}, {}, "rename: {category: group}"),
        ({"sheet": "Plan"}, {}, "`sheet`"),
        ({"week_named_by": "last"}, {}, "`week_named_by`"),
        ({"day_first": True}, {}, "`day_first`"),
        ({"stand_in": True}, {}, "`stand_in`"),
        ({"fixed": True, "importance": 5}, {}, "`importance`"),
        ({"importance": 5}, {"weighting": "top_down"}, "`importance`"),
        ({}, {"weighting": "absolute", "epsilon": 2}, "`epsilon`"),
        ({}, {"max_iterations": 5}, "`max_iterations`"),
        ({}, {"method": "dykstra", "validation": {"optimality": 1e-3}}, "`optimality`"),
        ({}, {"weighting": "bottom_up", "all_zero": "spread"}, "`all_zero`"),
        ({}, {"agree": [["fine", "coarse"], ["coarse", "fine"]]}, "a second time"),
        ({}, {"time": {"date": "day"}}, "time: {date: day}"),
        ({}, {"time": {"zone": "UTC"}}, "`zone`"),
        ({}, {"lookups": [{"path": "names.csv", "key": "sku"}]}, "nothing uses a column of the lookup names.csv"),
    ],
)
def test_a_setting_without_effect_gets_a_warning(tmp_path, fine, plan, setting):
    (tmp_path / "names.csv").write_text("sku,name\nkite,Kite\n")
    assert run(tmp_path, PAIR | {"coarse": "group,units\nToys,44\nGarden,4\n"}, {"fine": fine}, **plan)[0] == 0
    [warning] = manifest(tmp_path / "out")["warnings"]
    assert (warning["kind"], setting in warning["text"]) == ("unused_setting", True)


def test_settings_with_effect_get_none(tmp_path):
    fine = FINE.replace("group", "Category").replace("\n", ",x\n").replace(",x", ",note", 1) + "Toys,Total,40,x\n"
    settings = {"rename": {"category": "group"}, "ignore": ["Note"], "exclude": {"sku": "Total"}, "delimiter": ","}
    assert run(tmp_path, PAIR | {"fine": fine}, {"fine": settings}, epsilon=2)[0] == 0
    assert manifest(tmp_path / "out")["warnings"] == []


@pytest.mark.parametrize(
    ("column", "own", "named"),
    [("store", "Online", "online"), ("store", "007", "7"), ("month", "2027-03-01", "Mar 2027")],
)
def test_an_exclude_that_is_spelt_differently_is_refused(tmp_path, column, own, named):
    status, said = run(tmp_path, {"sales": f"{column},units\n{own},5\n"}, {"sales": {"exclude": {column: named}}})
    assert (status, f"It has {own!r}" in said) == (2, True)


def overridden(table, **where):
    return reconcile({"t": table}, overrides=[{"table": "t", "where": where, "total": 180}])


@pytest.mark.parametrize("week", ["2027-03-09", "2027-03-15"])
def test_an_overrides_period_must_match_a_row(week):
    with pytest.raises(Refused, match=f"has no `week` {week}"):
        overridden(WEEKLY, week=["2027-03-01", week])
    [warning] = overridden(WEEKLY, week=["2027-03-01", "2027-04-05"]).warnings
    assert "2027-04-05" in warning["text"]


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"year": 2027, "month": 3}, [180, 100, 100]),
        ({"year": 2028, "month": "Mar"}, [100, 100, 180]),
        ({"month": 3}, [90, 100, 90]),
        ({"month": "2027-04"}, [100, 180, 100]),
    ],
)
def test_an_override_names_a_month_as_its_table_does(where, expected):
    assert overridden(NUMBERED, **where).tables["t"]["units"].tolist() == pytest.approx(expected)


def test_a_dated_override_needs_a_dated_plan(tmp_path):
    status, said = run(tmp_path, PAIR, overrides=[{"table": "fine", "total": 5, "snapshots": {"to": "2020-01-01"}}])
    assert (status, "no snapshot date" in said) == (2, True)


SALES = pd.DataFrame({"sku": ["x", "y"], "store": ["s", "t"], "date": ["2027-03-01", "2027-03-02"], "units": [1.0, 2]})


@pytest.mark.parametrize("order", [1, -1])
def test_two_lookups_may_give_one_column_only_if_they_agree(order):
    def reconciled(key, labels, countries):
        second = pd.DataFrame({key: labels, "country": countries})
        lookups = [("sku", pd.DataFrame({"sku": ["x", "y"], "country": ["DE", "FR"]})), (key, second)][::order]
        plan = pd.DataFrame({"country": ["DE", "FR"], "units": [1.0, 2]})
        return reconcile({"sales": SALES, "plan": plan}, lookups=dict(lookups))

    assert reconciled("store", ["s", "t"], ["DE", "FR"]).objective == 0
    for key, labels in (("store", ["s", "t"]), ("date", SALES["date"])):
        with pytest.raises(Refused, match=r"Two lookups give sales the column `country`.*ignore: \[country\]"):
            reconciled(key, labels, ["FR", "DE"])
