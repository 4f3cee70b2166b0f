"""Files from delivery to release."""

import datetime as dt
import unicodedata

import pytest

from tests.sources.reading import workbook
from tests.support import cli, released, run, write_plan

COARSE = "group,month,units\nCrème,2027-02,1230.5\n"
DAYS = [dt.date(2027, 2, 1), dt.date(2027, 2, 28)]
DELIVERIES = {
    "european.csv": "Prévisions\n\nGroup;Date;Units\nCrème;01.02.2027;1.200,5\nCrème;28.02.2027;15\n".encode("cp1252"),
    "serials.txt": "group\tdate\tunits\nCrème\t46419\t1200.5\nCrème\t46446\t15\n".encode("utf-16"),
    "book.xlsx": workbook([["group", "date", "units"], ["Crème ", DAYS[0], 1200.5], ["Crème", DAYS[1], 15]]),
    "wide.xlsx": workbook([["group", *DAYS, "Total"], ["Crème", 1200.5, 15, 1215.5]]),
}


@pytest.mark.parametrize("name", DELIVERIES)
def test_each_delivery_gives_the_same_release(tmp_path, name):
    (tmp_path / name).write_bytes(DELIVERIES[name])
    settings = {"path": name, "wide": "date" if name == "wide.xlsx" else None}
    plan = write_plan(tmp_path, {"fine": "", "coarse": COARSE}, {"fine": settings}, weighting="absolute")
    status, text = cli("run", plan, "--out", tmp_path / "out")
    assert status == 0, text
    # Three rows of equal weight share the gap of 15.
    assert list(released(tmp_path / "out", "fine")["units"]) == pytest.approx([1205.5, 20])


@pytest.mark.parametrize("label", [unicodedata.normalize("NFD", "Crème"), "CRÈME"])
def test_a_label_spelt_two_ways_is_shown_even_under_skip(tmp_path, label):
    fine = f"group,sku,month,units\nCrème,a,2027-02,1200\n{label},b,2027-02,15\n"
    status, text = run(tmp_path, {"fine": fine, "coarse": COARSE}, unmatched="skip")
    assert status == 2 and "nearly the same" in text, text


def test_init_writes_a_plan_that_runs(tmp_path):
    (tmp_path / "wide.xlsx").write_bytes(DELIVERIES["wide.xlsx"])
    (tmp_path / "coarse.csv").write_text(COARSE.replace("units", "Qty"), encoding="utf-8")
    assert cli("init", tmp_path / "wide.xlsx", tmp_path / "coarse.csv", "--out", tmp_path / "plan.yaml")[0] == 0
    status, text = cli("run", tmp_path / "plan.yaml", "--out", tmp_path / "out")
    assert status == 0, text
    fine, coarse = (released(tmp_path / "out", name)["Qty"].sum() for name in ("wide", "coarse"))
    assert 1215.5 < fine < 1230.5 and fine == pytest.approx(coarse)
