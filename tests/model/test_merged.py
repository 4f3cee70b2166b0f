"""Tables that are merged row by row must give what a constraint for each row would."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from reconciliation import load_constraints
from reconciliation.api.frames import reconcile_within
from reconciliation.limits import DEFAULT_LIMITS
from reconciliation.pipeline import sizes, surveying
from reconciliation.pipeline.runs import Run
from tests.campaigns import mix
from tests.support import cli, current, manifest, released, run, write_plan
from tests.support import teams as seeded
from tests.support.teams import MERGED, both_ways, is_merged, teams, values

TWO = ["sales", "finance"]
UNSWEPT = replace(MERGED, constraints=60, classes=100)  # too few for each row to have its own


def two(**shape):
    return {name: table for name, table in teams(**shape).items() if name in TWO}


def assert_same(folder, tables, settings=None, **plan):
    (status, said), (expected_status, expected) = both_ways(folder, tables, settings, **plan)
    assert (status, expected_status) == (0, 0), said + expected
    merged, classes = folder / "merged/out", folder / "classes/out"
    assert is_merged(merged) and not is_merged(classes)
    for name in tables:
        pd.testing.assert_frame_equal(released(merged, name), released(classes, name), rtol=1e-7, atol=1e-7)
    assert manifest(merged)["figures"]["objective"] == pytest.approx(manifest(classes)["figures"]["objective"])
    return said, expected


def section(said, title):
    return re.search(f"{title}\n((?:  .*\n)+)", said)[1]


@pytest.mark.parametrize("seed", [*range(24), 61, 87, 346, 378, 411, 934, 1072])
def test_seeded_plans(seed):
    assert seeded.fault_of(seed) is None


def test_two_rows_meet_at_their_weighted_mean(tmp_path):
    tables = {"sales": "sku,units\na,10\nb,0.1\nc,-9", "finance": "sku,units\nc,3\nb,0.1\na,16"}
    status, said = run(tmp_path, tables, {"sales": {"importance": 2}}, MERGED, weighting="absolute")
    assert status == 0 and "on sku  3 constraints  94.2% apart" in said
    assert released(tmp_path / "out", "sales")["units"].tolist() == [12, 0.1, 0]
    assert released(tmp_path / "out", "finance")["units"].tolist() == [0, 0.1, 12]


@pytest.mark.parametrize("order", ["same", "cut otherwise", "differs at the end", "shuffled"])
def test_any_order_gives_the_same_bits_in_both_tables_past_the_limits(tmp_path, order):
    tables = two(stores=20, skus=30)
    finance, last = tables["finance"], len(tables["finance"]) - 1
    rows = {
        "differs at the end": [*range(last - 1), last, last - 1],
        "shuffled": np.random.default_rng(0).permutation(last + 1),
    }
    plan = write_plan(tmp_path, tables)
    for name, table in (("sales", tables["sales"]), ("finance", finance.iloc[rows.get(order, slice(None))])):
        size = 37 if order == "cut otherwise" and name == "sales" else 100
        table.to_parquet(tmp_path / f"{name}.parquet", index=False, row_group_size=size)
    assert cli("run", plan, "--out", tmp_path / "out", limits=UNSWEPT)[0] == 0
    both = released(tmp_path / "out", "sales").merge(released(tmp_path / "out", "finance"), on=["store", "sku", "week"])
    assert len(both) == len(finance) and (both["units_x"] == both["units_y"]).all()
    weights = [(both[f"units_base_{side}"] + 1) ** -2 for side in "xy"]
    mean = (weights[0] * both["units_base_x"] + weights[1] * both["units_base_y"]) / sum(weights)
    np.testing.assert_allclose(both["units_x"], mean, rtol=1e-14)


@pytest.mark.parametrize("weighting", ["relative", "square_root"])
@pytest.mark.parametrize("by", [["group", "month"], ["group", "week"]])
def test_a_catalog_with_groups_and_prices(tmp_path, by, weighting):
    tables = teams(weeks=9)
    catalog = pd.DataFrame({"sku": range(12), "group": list("xyz") * 4, "price": np.arange(12) + 2.5})
    catalog.to_parquet(tmp_path / "catalog.parquet")
    cells = tables["sales"].merge(catalog).eval("revenue = 1.1 * units * price")
    cells["month"] = cells["week"].dt.strftime("%Y-%m")
    tables = {**two(weeks=9), "store": tables["store"], "money": cells.groupby(by, as_index=False)["revenue"].sum()}
    agree = [TWO, ["sales", "store"], {"tables": ["finance", "money"], "factor": {"finance": "price"}}]
    lookups = [{"path": str(tmp_path / "catalog.parquet"), "key": "sku"}]
    assert_same(tmp_path, tables, {"money": {"value": "revenue"}}, agree=agree, lookups=lookups, weighting=weighting)


@pytest.mark.parametrize("weighting", ["relative", "square_root"])
def test_labels_are_matched_despite_their_spelling(tmp_path, weighting):
    tables = two()
    tables["sales"] = tables["sales"].assign(store="Shop " + tables["sales"]["store"].astype(str))
    finance = tables["finance"]
    tables["finance"] = finance.assign(
        store="SHOP " + finance["store"].astype(str), sku=finance["sku"].astype(str) + ".0"
    )
    said, expected = assert_same(tmp_path, tables, weighting=weighting)
    assert sorted(re.findall("In `(.*)`, labels were matched", said)) == ["sku", "store"]


@pytest.mark.parametrize("unmatched", ["refuse", "skip", "zero"])
@pytest.mark.parametrize(
    "lacks", ["sku == 3", "store == 0 and sku == 0 and week < '2027-01-05'", "week > '2027-01-20'"]
)
def test_rows_without_a_partner_are_described_by_their_own_keys(tmp_path, unmatched, lacks):
    tables = {name: table.astype({"week": str}) for name, table in two().items()}
    tables["finance"] = tables["finance"].query(f"not ({lacks})")
    (status, said), (expected_status, expected) = both_ways(tmp_path, tables, unmatched=unmatched)
    assert status == expected_status
    if status:
        assert said == expected and "sales has keys that finance lacks" in said
    else:
        assert section(said, "Not tied") == section(expected, "Not tied")
        ties, expected_ties = (section(words, "Ties").split() for words in (said, expected))
        assert ties[:-2] == expected_ties[:-2] and (ties == expected_ties or unmatched == "zero")


def test_labels_that_are_nearly_the_same_are_refused_even_under_skip(tmp_path):
    tables = two()
    tables["finance"]["sku"] = tables["finance"]["sku"].astype(str).replace("7", "007")
    (status, said), (_, expected) = both_ways(tmp_path, tables, unmatched="skip")
    assert status == 2 and said == expected and "'7' and '007'" in said


def test_a_key_that_comes_twice_is_refused(tmp_path):
    tables = two()
    tables["finance"] = pd.concat([tables["finance"], tables["finance"][:1]])
    merged, classes = both_ways(tmp_path, tables)
    assert merged == classes and merged[0] == 2


def test_filters_and_closed_days(tmp_path):
    days = pd.date_range("2027-03-01", periods=9).strftime("%Y-%m-%d")
    rows = pd.MultiIndex.from_product([list("abcd"), days], names=["sku", "date"]).to_frame(index=False)
    sales = rows.assign(units=np.arange(len(rows)) + 1.0)
    finance = rows.assign(units=20.0).query("date != '2027-03-04' and sku != 'b'")
    settings = {"sales": {"exclude": {"sku": ["b"]}}, "finance": {"time": {"closed": ["2027-03-04"]}}}
    assert_same(tmp_path, {"sales": sales, "finance": finance}, settings)
    assert not released(tmp_path / "merged/out", "sales").query("date == '2027-03-04'")["units"].any()


def test_a_third_team_is_reached_only_by_the_listed_ties(tmp_path):
    tables = {name: table for name, table in teams(3).items() if name in seeded.TEAMS}
    tables["finance"] = tables["finance"].query("sku != 3")
    assert_same(tmp_path, tables, agree=[TWO, ["finance", "supply"]], unmatched="skip")
    alone = released(tmp_path / "merged/out", "supply").query("sku == 3")
    assert alone["units"].equals(alone["units_base"])


def hourly():
    hours = pd.date_range("2027-03-01", periods=48, freq="h")
    sales = pd.MultiIndex.from_product([list("ab"), hours], names=["sku", "date"]).to_frame(index=False)
    sales["units"] = np.arange(len(sales)) % 5.0
    return {"sales": sales, "finance": sales[sales["date"].dt.hour == 0].assign(units=50.0)}, {}, {}


def with_own_prices():
    tables = {name: table.assign(price=2.0 + (name == "sales")) for name, table in two().items()}
    return tables, {name: {"factor": "price"} for name in tables}, {}


def with_a_season():
    tables = teams()
    tables["sku"] = tables["sales"].groupby(["store", "sku"], as_index=False)["units"].sum()
    return tables, {}, {}


@pytest.mark.parametrize(
    "case", [hourly, with_own_prices, with_a_season, lambda: (two(), {"sales": {"factor": 1.1}}, {})]
)
def test_tables_that_are_not_tied_one_row_to_one_keep_their_constraints(tmp_path, case):
    tables, settings, plan = case()
    assert [status for status, _ in both_ways(tmp_path, tables, settings, **plan)] == [0, 0]
    assert not is_merged(tmp_path / "merged/out")
    np.testing.assert_allclose(*(values(tmp_path / way / "out", tables) for way in ("merged", "classes")), 1e-7, 1e-7)


@pytest.mark.parametrize(
    ("settings", "plan", "words"),
    [
        (
            {"sales": {"fixed": True}, "finance": {"fixed": True}},
            {},
            "sku=a: sales is held at 2.5; finance is held at 7",
        ),
        ({"sales": {"upper": 2.6}, "finance": {"lower": 3}}, {}, "at most 2.6; finance must be at least 3"),
        ({"sales": {"upper": 2.6}, "finance": {"lower": 2.2}}, {"output": {"whole_units": True}}, "no whole number"),
    ],
)
def test_rows_that_cannot_be_equal_are_named(tmp_path, settings, plan, words):
    status, said = run(tmp_path, {"sales": "sku,units\na,2.5", "finance": "sku,units\na,7"}, settings, MERGED, **plan)
    assert status == 3 and words in said and "sku=a" in said


def test_a_row_that_a_partner_drags_to_zero_draws_the_warning(tmp_path):
    tables = {name: table.astype({"week": str}) for name, table in two(level=4.0, stores=20).items()}
    tables["finance"].loc[tables["sales"]["units"].idxmax(), "units"] = 0
    said, expected = assert_same(tmp_path, tables)
    assert section(said, "Warnings") == section(expected, "Warnings") and "where finance has 0" in said


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 346])
def test_the_stored_constraints_are_given_row_by_row_and_prove_the_optimum(tmp_path, seed):
    tables, settings, plan = seeded.draw(seed)
    settings = {
        name: {key: given[key] for key in given.keys() & {"fixed", "upper"}} for name, given in settings.items()
    }
    tables = {name: table.drop(columns="trust", errors="ignore") for name, table in tables.items()}
    assert run(tmp_path, tables, settings, MERGED, **plan | {"weighting": "absolute", "output": {}})[0] == 0
    stored, rows = load_constraints(tmp_path / "out"), pd.concat([released(tmp_path / "out", name) for name in tables])
    matrix, y = stored.matrix(), rows["units"].to_numpy()
    assert matrix.shape == (len(stored.b), len(y)) and len(stored.keys) == len(stored.multipliers) == len(stored.b)
    np.testing.assert_allclose(matrix @ y, stored.b, atol=1e-7)
    rows = rows.reindex(columns=["units_base", "held", "most"])
    optimum = np.clip(rows["units_base"] - stored.multipliers @ matrix, 0, rows["most"].fillna(np.inf))
    np.testing.assert_allclose(np.where(rows["held"] == "yes", rows["units_base"], optimum), y, atol=1e-6)


@pytest.mark.parametrize("unmatched", ["skip", "zero"])
def test_the_stored_constraints_are_those_of_classes(tmp_path, unmatched):
    tables = two()
    tables = {"sales": tables["sales"].query("sku != 5"), "finance": tables["finance"].query("sku != 3")}
    assert_same(tmp_path, tables, unmatched=unmatched)
    stored = [load_constraints(tmp_path / way / "out") for way in ("merged", "classes")]
    keys = [found.keys.astype(str).sort_values(list(found.keys)) for found in stored]
    pd.testing.assert_frame_equal(*(table.reset_index(drop=True) for table in keys))
    np.testing.assert_array_equal(*(found.matrix().toarray()[order.index] for found, order in zip(stored, keys)))


def test_explain_adds_up_from_either_table(tmp_path):
    tables = teams()
    tables["finance"] = tables["finance"].query("sku != 3")
    assert run(tmp_path, tables, limits=MERGED, unmatched="skip")[0] == 0
    release, row = current(tmp_path / "out"), released(tmp_path / "out", "finance").iloc[0]
    where = [f"--where={key}={row[key]}" for key in ("store", "sku", "week")]
    for table, other in (TWO, TWO[::-1]):
        said = cli("explain", release, table, *where)[1].replace("−", "-")
        assert f"It must equal the same row of {other}, which said" in said
        start, *pulls = map(float, re.findall(r"(?:meet at|pulled it by) ([-+]?[\d.]+\d)", said))
        assert len(pulls) >= 2 and start + sum(pulls) == pytest.approx(row["units"], rel=2e-3)
    assert "finance is not tied to this row, so it has no say." in cli("explain", release, "sales", "--where=sku=3")[1]


def test_export_and_diff_show_no_column_of_a_partner(tmp_path):
    tables = two()
    tables["finance"] = tables["finance"].query("sku != 3")
    assert_same(tmp_path, tables, unmatched="skip")
    for way in ("merged", "classes"):
        assert cli("export", tmp_path / way / "out", "sales", "--out", tmp_path / f"{way}.csv")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "merged.csv"), pd.read_csv(tmp_path / "classes.csv"))
    for limits in (DEFAULT_LIMITS, replace(DEFAULT_LIMITS, compared_rows=1)):
        status, said = cli("diff", tmp_path / "merged/out", tmp_path / "classes/out", limits=limits)
        assert status == 0 and re.search("sales: 0 of", said)


def solved_in_stages(folder, tables, **plan):
    started = cli("start", write_plan(folder, tables, **plan), "--out", folder / "out")[1].strip()
    limits = replace(MERGED, part_rows=10**6, batch_rows=10**6)
    assert [cli(stage, started, limits=limits)[0] for stage in ("pull", "constraints", "solve")] == [0, 0, 0]
    return lambda: cli("validate", started, limits=limits)


def move_a_little(file, column="units"):
    """Two rows of one week give and take, so no class's total changes."""
    rows = pq.read_table(file)
    units = rows[column].to_numpy().copy()
    units[[0, 4]] += [0.01, -0.01]
    pq.write_table(rows.set_column(rows.column_names.index(column), column, pa.array(units)), file)


@pytest.mark.parametrize(
    ("changed", "failed"),
    [
        ([], None),
        (["tables/finance"], "merged"),
        (["tables/sales", "tables/finance"], "optimality"),
        (["aligned/sales/finance"], "merged"),
    ],
)
def test_validation_proves_each_row(tmp_path, changed, failed):
    validate = solved_in_stages(tmp_path, two(level=1.0))
    for folder in changed:
        [file] = (tmp_path / "out").rglob(f"{folder}/*.parquet")
        move_a_little(file)
    status, said = validate()
    assert status == 0 if failed is None else status == 3 and re.search(f"{failed} +FAILED", said)


def test_validation_sees_a_row_that_is_not_zero_although_its_class_is(tmp_path):
    tables = two()
    tables["finance"] = tables["finance"].query("store != 0")
    validate = solved_in_stages(tmp_path, tables, settings={"sales": {"lower": None}}, unmatched="zero")
    move_a_little(next((tmp_path / "out").rglob("tables/sales/*.parquet")))
    assert re.search("merged +FAILED", validate()[1])


def test_a_damaged_file_of_a_partners_numbers_is_named(tmp_path):
    validate = solved_in_stages(tmp_path, two())
    [file] = (tmp_path / "out").rglob("aligned/sales/finance/*.parquet")
    file.write_bytes(file.read_bytes()[:100])
    status, said = validate()
    assert status == 3 and "aligned/sales/finance/part-00000.parquet is damaged" in said


@pytest.mark.parametrize("output", [{}, {"whole_units": True, "dtype": "float32"}])
def test_any_number_of_threads_and_dask_give_the_same_bits(tmp_path, output):
    tables, results = teams(stores=12, level=1.0), []
    tables["finance"] = tables["finance"].query("sku != 3").sample(frac=1, random_state=0)
    for name, compute in {
        "1": {"threads": 1},
        "3": {"threads": 3},
        "dask": {"dask": mix.cluster().scheduler_address},
    }.items():
        assert run(tmp_path / name, tables, limits=MERGED, unmatched="skip", compute=compute, output=output)[0] == 0
        results.append(values(tmp_path / name / "out", tables).tobytes())
    assert len(set(results)) == 1


def test_an_instance_needs_no_memory_for_each_merged_row(tmp_path):
    tables, memory = two(), []
    for name, limits in (("merged", MERGED), ("classes", DEFAULT_LIMITS)):
        started = cli("start", write_plan(tmp_path, tables), "--out", tmp_path / name)[1].strip()
        assert cli("constraints", started, limits=limits)[0] == 0
        memory.append(sizes.needs(Run.at(started)).memory_bytes)
    assert memory[1] - memory[0] == 1000 * len(tables["sales"])


def test_frames_give_the_same_result():
    merged, classes = (reconcile_within(limits, teams()) for limits in (MERGED, DEFAULT_LIMITS))
    assert merged.ties[0] == classes.ties[0] and len(merged.ties) == len(classes.ties)
    pd.testing.assert_frame_equal(merged.tables["finance"], classes.tables["finance"], rtol=1e-7)


def test_a_release_on_s3_keeps_the_partners_numbers(tmp_path, cloud):
    tables, out = two(), f"{cloud.bucket()}/out"
    tables["finance"] = tables["finance"].query("sku != 3")
    plan = write_plan(tmp_path, tables, unmatched="skip", output={"whole_units": True})
    assert cli("run", plan, "--out", out, limits=MERGED)[0] == cli("verify", out)[0] == 0
    assert "It must equal the same row of sales" in cli("explain", out, "finance", "--where=sku=0")[1]


def test_the_classes_of_an_override_have_readable_keys(tmp_path):
    overrides = [{"table": "sales", "where": {"sku": 1}, "scale": 0.9}]
    assert_same(tmp_path, two(), overrides=overrides)
    report = (current(tmp_path / "merged/out") / "report.html").read_text()
    assert "any other" in report and "x00other" not in report and "\x00" not in report


@pytest.mark.parametrize("unmatched", ["refuse", "skip", "zero"])
@pytest.mark.parametrize(
    "named", [{"sales": "shop 1"}, {"finance": "SHOP 1"}, {"sales": "shop 1", "finance": "SHOP 1"}]
)
@pytest.mark.parametrize("totals", [[], ["sku"]])
def test_an_override_on_a_label_that_the_teams_spell_differently(tmp_path, unmatched, named, totals):
    tables = {name: table for name, table in teams().items() if name in [*TWO, *totals]}
    for name, word in zip(TWO, ["shop ", "SHOP "]):
        tables[name]["store"] = word + tables[name]["store"].astype(str)
    overrides = [{"table": table, "where": {"store": label}, "at_most": 20} for table, label in named.items()]
    said, _ = assert_same(tmp_path, tables, overrides=overrides, unmatched=unmatched)
    assert "Not tied" not in said and said.count("labels were matched") == 1


def test_classes_that_do_not_hold_the_matched_rows_are_never_merged(tmp_path, monkeypatch):
    monkeypatch.setattr(surveying, "with_presence", lambda layout: layout)
    tables = {name: table.query(f"sku != {number}") for number, (name, table) in enumerate(two().items())}
    assert [status for status, _ in both_ways(tmp_path, tables, unmatched="skip")] == [0, 0]
    assert not is_merged(tmp_path / "merged/out")


def test_a_row_that_is_left_untied_is_no_gap(tmp_path):
    tables = two()
    tables["sales"] = tables["sales"].drop(index=2)
    assert "Warnings" not in assert_same(tmp_path, tables, unmatched="skip")[0]


def test_holds_that_differ_by_rounding_are_no_conflict(tmp_path):
    tables = {
        "sales": pd.DataFrame({"sku": ["a"], "units": [0.3]}),
        "finance": pd.DataFrame({"sku": ["a"], "units": [0.1 * 3]}),
    }
    assert run(tmp_path, tables, {name: {"fixed": True} for name in TWO}, MERGED)[0] == 0


def test_a_conflict_points_to_the_partner_that_is_held(tmp_path):
    tables = {name: table for name, table in teams().items() if name != "sku"}
    held = {name: {"fixed": True} for name in ("finance", "store")}
    status, said = run(tmp_path, tables, held, MERGED, agree=[TWO, ["sales", "store"]])
    assert status == 3 and "sales = finance holds row by row" in said
