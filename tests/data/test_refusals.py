"""Bad input gets a message with the table, the column, sample keys and the remedy, and publishes nothing."""

from dataclasses import replace

import pandas as pd
import pytest

from reconciliation import Refused, reconcile
from reconciliation.api.frames import reconcile_within
from reconciliation.limits import Limits
from tests.support import SMALL, cli, manifest, released, run, write_plan
from tests.support.tables import COARSE, FINE, PAIR, retail


@pytest.mark.parametrize(
    ("fine", "words"),
    [
        (FINE + "Toys,ball,\n", ["fine", "`units`", "sku=ball", "Give each a number"]),
        (FINE + "Toys,ball,inf\n", ["fine", "units"]),
        (FINE + "Toys,ball,1e200\n", ["fine", "sku=ball", "larger unit"]),
        (FINE + "Toys,kite,1\n", ["fine has 1 duplicate key", "sku=kite", "Keep one row"]),
        (FINE + ",ball,1\n", ["fine", "empty `group`", "sku=ball"]),
        (FINE + "Toys, ,1\n", ["fine", "empty `sku`"]),
        (FINE + "Pool,net,1\n", ["fine has keys that coarse lacks", "`group` Pool", "unmatched: skip"]),
        (FINE + "Toys,Total,40\nGarden,Total,5\n", ["fine", "look like totals", "counted twice", "exclude"]),
        (FINE + "Toys,Toys Summe,40\n", ["fine", "look like totals"]),
        (FINE + "Toys,Subtotal,7\n", ["fine", "look like totals"]),
        (FINE.replace("group", "product_group"), ["`product_group`", "`group`", "rename"]),
        (FINE.replace("units", "qty"), ["fine", "units"]),
        ("group,sku,units\n", ["fine is empty"]),
    ],
)
def test_a_bad_table_is_refused(tmp_path, fine, words):
    status, said = run(tmp_path, {"fine": fine, "coarse": COARSE})
    assert status == 2
    assert [word for word in words if word not in said] == []
    assert not (tmp_path / "out" / "latest.json").exists()


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        ({"weigting": "absolute"}, "Did you mean `weighting`"),
        ({"whole_units": True}, "It belongs under `output`"),
        ({"settings": {"fine": {"importanse": 2}}}, "Did you mean `importance`"),
        ({"settings": {"fine": {"importance": 0}}}, "above zero"),
        ({"settings": {"fine": {"path": "nowhere"}}}, "fine is missing"),
        ({"settings": {"fine": {"upper": "cap"}}}, "cap"),
        ({"agree": [["fine", "corse"]]}, "Did you mean `coarse`"),
        ({"agree": [{"tables": ["fine", "coarse"], "by": ["sku"]}]}, "coarse has no dimension `sku`"),
        ({"settings": {"fine": {"ignore": ["groups"]}}}, "Did you mean `group`"),
        ({"format": 2}, "Upgrade"),
    ],
)
def test_a_bad_plan_is_refused(tmp_path, plan, words):
    status, said = run(tmp_path, PAIR, **plan)
    assert (status, words in said) == (2, True)


def test_check_shows_every_problem_at_once(tmp_path):
    tables = {"fine": FINE + "Toys,kite,1\nToys,ball,\n", "coarse": COARSE + "Pool,3\n"}
    status, said = cli("check", write_plan(tmp_path, tables))
    assert status == 2
    assert all(words in said for words in ("duplicate key", "missing or non-finite", "Pool"))


def test_check_shows_the_ties_and_warns_of_a_wrong_unit(tmp_path):
    status, said = cli(
        "check", write_plan(tmp_path, {"fine": FINE, "coarse": "group,units\nToys,40000\nGarden,5000\n"})
    )
    assert status == 0
    assert all(words in said for words in ("fine = coarse", "on group", "199.6% apart", "same unit"))


@pytest.mark.parametrize("order", ["sorted", "by store", "shuffled"])
@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("place", [1, 299, 599])
def test_a_duplicate_is_found_in_any_order(order, text, place):
    tables = retail(0)
    sku = tables["sku"].assign(sku=tables["sku"]["sku"].map("S{:04}".format)) if text else tables["sku"]
    sku = {
        "sorted": sku,
        "by store": sku.sort_values(["store", "sku"]),
        "shuffled": sku.sample(frac=1, random_state=1),
    }[order]
    twice = pd.concat([sku[: place + 1], sku[place : place + 1] if place == 299 else sku[:1], sku[place + 1 :]])
    with pytest.raises(Refused, match="sku has 1 duplicate key"):
        reconcile_within(SMALL, tables | {"sku": twice})


@pytest.mark.parametrize("by", [["sku", "store"], ["store", "sku"], ["group", "sku", "store"]])
def test_order_proves_uniqueness_without_another_pass(monkeypatch, by):
    monkeypatch.setattr("reconciliation.data.checks.duplicates.find_duplicates", lambda *_: pytest.fail("it hashed"))
    tables = retail(0)
    sku = tables["sku"].sort_values(by)
    for ids in (sku["sku"], sku["sku"].map("S{:04}".format)):
        assert reconcile_within(SMALL, tables | {"sku": sku.assign(sku=ids)}).checks["rows"] == 0


def test_keys_that_merely_share_a_hash_are_not_duplicates(monkeypatch):
    from reconciliation.compute.arrays.hashing import hash_rows

    monkeypatch.setattr(
        "reconciliation.data.checks.duplicate_search.hash_rows", lambda *given: hash_rows(*given) >> 56 << 56
    )
    tables = retail(0)
    assert reconcile_within(SMALL, tables | {"sku": tables["sku"].sample(frac=1, random_state=0)}).checks["rows"] == 0


def test_subtotals_can_be_excluded_or_kept(tmp_path):
    assert run(tmp_path / "clean", PAIR)[0] == 0
    tables = PAIR | {"fine": FINE + "Toys,Total,40\n"}
    assert run(tmp_path / "a", tables, {"fine": {"exclude": {"sku": ["Total"]}}})[0] == 0
    assert released(tmp_path / "a/out", "fine").equals(released(tmp_path / "clean/out", "fine"))
    assert run(tmp_path / "b", tables, {"fine": {"subtotals": "keep"}})[0] == 0
    status, said = run(tmp_path / "c", PAIR | {"fine": FINE + "Toys,Total Recall,3\n"})
    assert (status, "count as demand" in said) == (0, True)


def test_labels_match_across_case_spacing_and_accent_form_and_stay_as_they_were():
    fine = pd.DataFrame({"group": ["Crème", "toys "], "units": [2.0, 4]})
    coarse = pd.DataFrame({"group": ["Cre\u0300me", "Toys"], "units": [4.0, 8]})
    result = reconcile({"fine": fine, "coarse": coarse}, weighting="absolute")
    assert result.tables["fine"]["units"].tolist() == pytest.approx([3, 6])
    assert result.tables["fine"]["group"].equals(fine["group"])


@pytest.mark.parametrize(
    ("ours", "theirs"), [(["007", "8"], ["7", "8"]), (["Toys", "toys"], ["Toys"]), (["Crème"], ["Creme"])]
)
def test_a_near_miss_is_shown_even_when_keys_may_be_skipped(ours, theirs):
    tables = {"a": pd.DataFrame({"k": ours, "units": 1}), "b": pd.DataFrame({"k": theirs, "units": 2})}
    with pytest.raises(Refused, match="nearly the same"):
        reconcile(tables, unmatched="skip")


def test_a_rename_or_agree_settles_lookalike_columns(tmp_path):
    tables = PAIR | {"fine": FINE.replace("group", "product_group")}
    assert run(tmp_path / "a", tables, {"fine": {"rename": {"Product_Group": "group"}}})[0] == 0
    assert manifest(tmp_path / "a/out")["blocks"][0]["columns"] == ["group"]
    assert run(tmp_path / "b", tables, agree=[{"tables": ["fine", "coarse"], "by": []}])[0] == 0


@pytest.mark.parametrize(("rule", "pool"), [("skip", 16), ("zero", 0)])
def test_one_sided_keys_are_recorded_with_their_share(tmp_path, rule, pool):
    agree = [{"tables": ["fine", "coarse"], "unmatched": rule}]
    status, said = run(tmp_path, PAIR | {"coarse": COARSE + "Pool,16\n"}, agree=agree)
    assert (status, "Pool" in said) == (0, True)
    assert released(tmp_path / "out", "coarse")["units"].iloc[-1] == pytest.approx(pool)
    (untied,) = manifest(tmp_path / "out")["blocks"][0]["untied"]
    assert (untied["table"], untied["keys"], untied["share"]) == ("coarse", 1, 0.2)


def test_a_tie_is_kept_when_the_table_between_lacks_a_key():
    tables = {
        name: pd.DataFrame({"group": groups, "units": units})
        for name, groups, units in (("a", ["x"], 1.0), ("b", ["x", "y"], 2.0), ("c", ["x", "y"], 6.0))
    }
    result = reconcile(tables, weighting="absolute", unmatched="skip")
    assert result.tables["c"]["units"].tolist() == pytest.approx([3, 4])


def test_catalogs_chain_and_match_numbers_to_text():
    tables = retail(0)
    expected = reconcile_within(SMALL, tables).tables["sku"]["units"]
    skus = tables["sku"][["sku", "group"]].drop_duplicates()
    catalog = pd.DataFrame({"sku": skus["sku"].astype(str), "brand": "b" + skus["group"], "blurb": None})
    brands = pd.DataFrame({"brand": ["bg0", "bg1", "bg2"], "group": ["g0", "g1", "g2"]})
    bare = tables | {"sku": tables["sku"].drop(columns="group")}
    result = reconcile_within(SMALL, bare, lookups={"brand": brands, "sku": catalog})
    assert result.tables["sku"]["units"].to_numpy() == pytest.approx(expected, abs=1e-9)
    with pytest.raises(Refused, match=r"4 rows whose `sku` is not in .*sku=149"):
        reconcile_within(SMALL, bare, lookups={"brand": brands, "sku": catalog[:-1]})
    with pytest.raises(Refused, match="same `sku` more than once: 0"):
        reconcile_within(SMALL, bare, lookups={"brand": brands, "sku": pd.concat([catalog, catalog[:1]])})


@pytest.mark.parametrize("limit", ["classes", "constraints"])
def test_a_limit_is_a_refusal(limit):
    with pytest.raises(Refused, match=r"\b5\b"):
        reconcile_within(replace(SMALL, **{limit: 5}), retail(0))


def test_the_class_limit_holds_within_one_batch():
    with pytest.raises(Refused, match="5 classes"):
        reconcile_within(Limits(classes=5), retail(0))


def test_too_small_a_disk_is_refused_before_any_pass(tmp_path, monkeypatch):
    monkeypatch.setattr("reconciliation.storage.folder.Folder.free_bytes", lambda _: 10)
    status, said = run(tmp_path, PAIR)
    assert (status, "is free" in said, "Ties" in said) == (2, True, False)
