"""Is this the problem that the user meant? Each check has inputs that trip it, and healthy ones that must not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from reconciliation import NoResult, Refused, reconcile
from reconciliation.api.frames import reconcile_within
from reconciliation.limits import DEFAULT_LIMITS
from tests.support import SMALL, cli, current, manifest, run, write_plan
from tests.support.tables import PAIR

WEEKS = pd.date_range("2027-03-01", periods=8, freq="7D")


def grid(seed=0, **columns):
    table = pd.MultiIndex.from_product(columns.values(), names=list(columns)).to_frame(index=False)
    return table.assign(units=np.random.default_rng(seed).lognormal(4, 0.5, len(table)).round(1))


def summed(table, *by, times=1.0):
    return table.assign(units=table["units"] * times).groupby(list(by), as_index=False)["units"].sum()


def kinds(tables, limits=DEFAULT_LIMITS, **settings):
    return [warning["kind"] for warning in reconcile_within(limits, tables, **settings).warnings]


def texts(tables, limits=DEFAULT_LIMITS, **settings):
    return " ".join(warning["text"] for warning in reconcile_within(limits, tables, **settings).warnings)


SKU = grid(group=["Toys", "Pets", "Pool"], sku=list("abcde"), week=WEEKS)
GROUP = summed(SKU, "group", "week", times=1.1)
NEW_RANGE = {
    "fine": "group,sku,units\nToys,a,30\nDrones,x,0\nDrones,y,0\n",
    "coarse": "group,units\nToys,33\nDrones,9\n",
}


def test_an_ordinary_disagreement_gets_no_warning():
    assert kinds({"sku": SKU, "group": GROUP}) == []


@pytest.mark.parametrize("seed", range(12))
def test_small_whole_numbers_add_up_by_chance_and_get_no_word(seed):
    fine = grid(group=range(300), sku=list("abc"), week=WEEKS[: 1 + seed % 3 * 3])
    random = np.random.default_rng(seed)
    fine["units"] = random.poisson([2, 10, 200][seed % 3], len(fine)) * [1, 50][seed // 6]
    if seed % 2:  # a flat forecast
        fine["units"] = fine.groupby(["group", "sku"])["units"].transform("first")
    if seed % 4 < 2:  # each group has SKUs of its own
        fine["sku"] += fine["group"].astype(str)
    assert kinds({"fine": fine, "coarse": summed(fine, "group", "week", times=0.9)}) == []


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        ("quantile", [0.1, 0.5, 0.9]),
        ("Scenario", ["A", "B", "C"]),
        ("model_version", [1, 2, 3]),
        ("kind", ["low", "ours", "high"]),
        ("x", ["P10", "P50", "P90"]),
        ("x", [0.05, 0.5, 0.95]),
        ("run_date", list(pd.date_range("2027-01-01", periods=3).date)),
    ],
)
def test_alternatives_are_not_added_up(column, labels):
    fine = pd.concat(
        SKU.assign(**{column: label, "units": SKU["units"] * k}) for label, k in zip(labels, (0.7, 1, 1.4))
    )
    tables = {"sku": fine, "group": GROUP[GROUP["week"] < WEEKS[3]]}
    with pytest.raises(Refused, match=rf"`{column}` in sku looks like alternatives.*exclude.*accept"):
        reconcile_within(SMALL, tables)
    assert kinds(tables, SMALL, validation={"accept": ["alternatives"]})[0] == "totals_apart"
    if column != "quantile":
        assert kinds(tables | {"group": summed(fine, "group", "week", times=1.1)}, SMALL) == []


def test_alternatives_are_found_in_a_few_keys_and_in_a_column_that_another_table_shares():
    twice = pd.concat([SKU.assign(version=1), SKU[SKU["group"] == "Pool"].assign(version=2)])
    with pytest.raises(Refused, match="`version` in sku"):
        reconcile({"sku": twice, "group": GROUP})
    fine = pd.concat(SKU.assign(scenario=name) for name in ("base", "promo"))
    with pytest.raises(Refused, match="`scenario` in"):
        reconcile({"sku": fine, "group": summed(fine, "group", "scenario", "week"), "all": summed(GROUP, "week")})


def test_alternatives_that_the_totals_do_not_bear_out_get_a_warning():
    fine = pd.concat(SKU.assign(scenario=name) for name in "abcd")
    assert "alternatives" in kinds({"sku": fine, "group": summed(GROUP, "group", "week", times=2)})


@pytest.mark.parametrize("label", ["*", "Yhteensä", "own name", -1])
@pytest.mark.parametrize("stores", [1, 3])
@pytest.mark.parametrize("order", ["appended", "shuffled"])
def test_an_aggregate_row_is_refused_whatever_its_label(label, stores, order):
    fine = grid(group=["Toys", "Pets", "Pool"], store=range(stores), sku=range(9), week=WEEKS)
    totals = summed(fine, "group", "store", "week")
    both = pd.concat([fine, totals.assign(sku=totals["group"] if label == "own name" else label)])
    both = both.sample(frac=1, random_state=0) if order == "shuffled" else both
    both = both.drop(columns=["store"] * (stores == 1))
    with pytest.raises(Refused, match=r"sku has rows that look like totals in `sku`.*exclude.*subtotals: keep"):
        reconcile_within(
            replace(SMALL, sibling_sets=16), {"sku": both, "group": summed(fine, "group", "week", times=1.2)}
        )


def test_an_aggregate_is_found_after_rounding_beside_a_name_and_in_a_tied_column():
    whole = pd.concat([SKU, summed(SKU, "group", "week").assign(sku="X")]).round({"units": 0})
    for fine in (whole, whole.assign(name=whole["sku"] + "!")):
        with pytest.raises(Refused, match="look like totals in `sku`: X"):
            reconcile({"sku": fine, "group": GROUP})
    groups = pd.concat([GROUP, summed(GROUP, "week").assign(group="Company")])
    with pytest.raises(Refused, match="look like totals in `group`: Company"):
        reconcile({"sku": SKU, "group": groups}, unmatched="skip")


def test_a_fixed_split_that_the_other_table_bears_out_is_demand(tmp_path):
    fine = pd.concat(GROUP.assign(size=size, units=GROUP["units"] * k) for size, k in zip("SML", (0.3, 0.5, 0.2)))
    tables = {"sizes": fine, "group": summed(GROUP, "group", "week", times=1.05)}
    assert kinds(tables) == ["aggregate_rows"]
    assert run(tmp_path, tables, {"sizes": {"subtotals": "keep"}})[0] == 0
    assert manifest(tmp_path / "out")["warnings"] == []


@pytest.mark.parametrize(("times", "settings", "status", "warned"), [
    (14, {}, 2, None), (0.1, {}, 2, None), (1.8, {}, 0, ["totals_apart"]), (1.2, {}, 0, []),
    (3, {"agree": [["sku", "money"]]}, 0, ["totals_apart"]),
])  # fmt: skip
def test_another_measure(tmp_path, times, settings, status, warned):
    money = summed(SKU, "group", "week", times=times).rename(columns={"units": "revenue"})
    found, said = run(tmp_path, {"sku": SKU, "money": money}, {"money": {"value": "revenue"}}, **settings)
    assert found == status
    if status:
        assert all(words in said for words in ("`revenue`", "`units`", "`agree`"))
    else:
        assert [warning["kind"] for warning in manifest(tmp_path / "out")["warnings"]] == warned


def test_net_demand_near_zero_is_not_far_apart():
    tables = {name: pd.DataFrame({"k": ["a", "b"], "units": [100, units]}) for name, units in (("x", -99), ("y", -95))}
    assert kinds(tables, lower={"x": None, "y": None}) == []


@pytest.mark.parametrize("unmatched", ["refuse", "skip", "zero"])
def test_a_measure_is_no_key_but_a_shoe_size_is(unmatched):
    tables = {"sku": SKU.assign(p90=SKU["units"] * 1.37), "group": GROUP.assign(p90=GROUP["units"] * 1.2)}
    with pytest.raises(Refused, match=r"tied on `p90`.*ignore: \[p90\]") as refusal:
        reconcile(tables, unmatched=unmatched)
    assert "lacks" not in str(refusal.value)
    shoes = grid(size=[7, 7.5, 8, 8.5, 9], sku=list("abcd"))
    assert kinds({"sku": shoes, "size": summed(shoes, "size")[: 5 - (unmatched == "skip")]}, unmatched=unmatched) == []


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        ("period", ["P1", "P2"]),
        ("Fiscal Period", [1, 2]),
        ("slot", ["Mar", "Apr"]),
        ("x", ["FY27", "FY28"]),
    ],
)
def test_periods_that_are_not_tied(column, labels):
    def tables(times):
        return {"group": GROUP, "finance": pd.DataFrame({column: labels, "units": GROUP["units"].sum() * times / 2})}

    with pytest.raises(Refused, match=f"`{column}` in finance looks like periods.*`agree`"):
        reconcile(tables(2))
    assert kinds(tables(1.1)) == ["periods"]
    assert kinds(tables(1.1), agree=[{"tables": ["group", "finance"], "by": []}]) == []


def test_a_table_without_time_is_tied_to_one_horizon():
    short = GROUP[GROUP["week"] < WEEKS[4]]
    tables = {"sku": SKU, "group": summed(short, "group", "week", times=1 / 1.1), "season": summed(SKU, "group")}
    result = reconcile(tables)
    assert result.objective == pytest.approx(0, abs=1e-20)
    assert [(warning["kind"], "not tied to group" in warning["text"]) for warning in result.warnings] == [
        ("periods", True)
    ]


def test_a_key_that_collapses_is_named_once_for_its_series():
    fine = SKU.assign(units=SKU["units"] * (SKU["group"] != "Pool"))
    [warning] = reconcile({"sku": fine, "group": summed(SKU, "group", "week")}).warnings[-1:]
    assert (warning["kind"], warning["tables"]) == ("collapsed", ["group", "sku"])
    assert all(words in warning["text"] for words in ("1 key: (group=Pool)", "all_zero: spread"))
    one_week = SKU.assign(units=SKU["units"] * ((SKU["group"] != "Pool") | (SKU["week"] != WEEKS[2])))
    assert "(group=Pool, week=2027-03-15)" in texts({"sku": one_week, "group": GROUP})


def test_what_a_planner_cuts_on_purpose_has_not_collapsed():
    assert (
        kinds({"sku": SKU, "group": GROUP}, overrides=[{"table": "sku", "where": {"group": "Pool"}, "total": 0}]) == []
    )


def test_a_gap_in_one_skus_series_is_seen_but_a_change_of_range_is_not():
    is_a, week = (SKU["group"] == "Pets") & (SKU["sku"] == "a"), SKU["week"]
    assert "(group=Pets, week=2027-03-22)" in texts({"sku": SKU[~(is_a & (week == WEEKS[3]))], "group": GROUP}, SMALL)
    replaced = SKU.assign(sku=SKU["sku"].mask(is_a & (week > WEEKS[3]), "new"))[~(is_a & (week == WEEKS[3]))]
    assert kinds({"sku": replaced, "group": GROUP}, SMALL) == []
    assert kinds({"sku": SKU.sample(frac=0.6, random_state=3), "group": summed(SKU, "group", times=0.6)}, SMALL) == []


def test_closed_days_are_no_gaps_but_a_lost_week_is():
    daily = grid(store=["a", "b", "c"], date=pd.date_range("2027-03-01", "2027-04-30"))
    monthly = summed(daily.assign(month=daily["date"].dt.strftime("%Y-%m")), "store", "month")
    on_sunday = (daily["store"] == "a") & (daily["date"].dt.day_of_week == 6)
    assert kinds({"daily": daily[~on_sunday & (daily["date"] != "2027-03-26")], "monthly": monthly}) == []
    lost = daily[~daily["date"].between("2027-03-08", "2027-03-14")]
    assert "no rows at all for `date` 2027-03-08" in texts({"daily": lost, "monthly": monthly})


def test_little_is_tied():
    assert kinds({"sku": SKU, "group": GROUP[GROUP["group"] == "Toys"]}, unmatched="skip") == ["untied"]
    assert kinds({"sku": SKU, "group": GROUP.assign(week=GROUP["week"] + pd.Timedelta(weeks=52))}) == ["untied"]
    assert kinds({"sku": SKU, "group": GROUP}, agree=[]) == ["untied"]
    assert kinds({"sku": SKU, "group": GROUP[GROUP["week"] == WEEKS[0]]}) == []


def test_a_short_table_needs_no_tie_to_a_coarse_one_that_a_third_joins_it_to():
    days = pd.DataFrame({"date": pd.date_range("2027-01-01", "2027-02-10"), "units": 1.0})
    months = pd.DataFrame({"month": ["2027-01", "2027-02", "2027-03"], "units": 30.0})
    quarters = pd.DataFrame({"quarter": ["2027-Q1"], "units": 95.0})
    assert kinds({"days": days, "months": months, "quarters": quarters}) == []
    assert kinds({"days": days, "quarters": quarters}) == ["untied"]


def test_warnings_come_first_and_can_stop_a_run_or_be_accepted(tmp_path):
    status, said = run(tmp_path, NEW_RANGE)
    assert status == 0
    assert said.index("[collapsed]") < said.index("passed") < said.index("with 1 warning")
    page = (current(tmp_path / "out") / "report.html").read_text()
    assert page.index("(group=Drones) from 9") < page.index('id="verdict"') and "Passed:" not in page
    assert cli("show", tmp_path / "out")[1].strip().startswith("Warnings")
    status, said = run(tmp_path / "a", NEW_RANGE, validation={"warnings": "refuse"})
    assert (status, "accept: [collapsed]" in said, (tmp_path / "a/out/latest.json").exists()) == (3, True, False)
    assert run(tmp_path / "b", NEW_RANGE, validation={"warnings": "refuse", "accept": ["collapsed"]})[0] == 0
    assert manifest(tmp_path / "b/out")["warnings"] == []
    assert run(tmp_path / "c", NEW_RANGE, validation={"accept": ["colapsed"]})[0] == 2


def test_check_and_the_function_give_the_same_verdicts(tmp_path):
    tables = PAIR | {"coarse": "group,units\nToys,90\nGarden,9\n"}
    status, said = cli("check", write_plan(tmp_path, tables))
    assert status == 0 and said.index("[totals_apart]") < said.index("Ties")
    assert cli("check", write_plan(tmp_path, tables, validation={"warnings": "refuse"}))[0] == 3
    with pytest.raises(NoResult, match="times apart"):
        reconcile({"sku": SKU, "group": summed(SKU, "group", times=2)}, validation={"warnings": "refuse"})


def test_a_label_in_a_warning_stays_text(tmp_path):
    assert run(tmp_path, {name: table.replace("Drones", "<img src=x>") for name, table in NEW_RANGE.items()})[0] == 0
    assert "<img src=x>" not in (current(tmp_path / "out") / "report.html").read_text()
