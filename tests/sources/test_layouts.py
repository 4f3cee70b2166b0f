"""Pivot tables, reports and headers of several rows."""

import pandas as pd
import pytest

from reconciliation.errors import Refused
from tests.sources.reading import converted, read
from tests.support import run

CLEAN = {"family": ["Audio", "Audio", "Toys"], "item": ["amp", "mic", "kite"], "units": [10, 25, 7]}
PIVOTS = {
    "tabular": "family,item,Sum of units\nAudio,amp,10\n,mic,25\nToys,kite,7\n",
    "with sums": "family,item,Sum of units\nAudio,amp,10\n,mic,25\nAudio Total,,35\n"
    "Toys,kite,7\nToys Total,,7\nGrand Total,,42\n",
    "outline": "family,item,Sum of units\nAudio,,35\n,amp,10\n,mic,25\nToys,,7\n,kite,7\n",
    "outline without sums": "family,item,Sum of units\nAudio,,\n,amp,10\n,mic,25\nToys,,\n,kite,7\n",
    "repeated labels": "family,item,Sum of units\nAudio,amp,10\nAudio,mic,25\nToys,kite,7\nGrand Total,,42\n",
    "german": "family;item;Summe von units\nAudio;amp;10\n;mic;25\nAudio Ergebnis;;35\n"
    "Toys;kite;7\nGesamtergebnis;;42\n",
    "sap": "family,item,units\nAudio,amp,10\n,mic,25\n,Result,35\nToys,kite,7\n,Result,7\nOverall Result,,42\n",
    "sap in french": "family,item,units\nAudio,amp,10\n,mic,25\n,Résultat,35\nToys,kite,7\nRésultat global,,42\n",
}


@pytest.mark.parametrize("kind", PIVOTS)
def test_a_pivot_table_reads_as_its_rows(tmp_path, kind):
    table, notes = converted(tmp_path, PIVOTS[kind], rename={"Sum of units": "units", "Summe von units": "units"})
    assert table.rename_columns(list(CLEAN)).to_pydict() == CLEAN
    assert notes


def test_an_empty_label_is_filled_only_on_evidence_or_by_the_plan(tmp_path):
    content = PIVOTS["tabular"].replace("Sum of ", "")
    assert read(tmp_path, content)["family"] == ["Audio", "", "Toys"]
    assert read(tmp_path, content, pivot=True) == CLEAN
    assert read(tmp_path, PIVOTS["tabular"], pivot=False, value="Sum of units")["family"] == ["Audio", "", "Toys"]
    assert "`pivot: true`" in run(tmp_path, {"fine": content, "coarse": "units\n40\n"})[1]


def test_a_pivots_row_goes_only_if_it_is_the_sum_and_not_the_plans_to_exclude(tmp_path):
    content = "family,item,units\nAudio,amp,10\n,Total Care,10\nAudio Total,,99\nGrand Total,,20\n"
    assert read(tmp_path, content, pivot=True)["units"] == [10, 10, 99]
    assert read(tmp_path, content, pivot=True, exclude={"family": "Grand Total"})["units"] == [10, 10, 99, 20]


@pytest.mark.parametrize("word", ["Result", "Ergebnis", "Resultado", "Результат", "結果", "Kokonaistulos"])
def test_a_reports_result_rows_are_refused_in_any_language(tmp_path, word):
    fine = f"family,item,units\nAudio,amp,101.5\nAudio,mic,25.25\nAudio,{word},126.75\n"
    fine += f"Toys,kite,7.5\nToys,top,9\nToys,{word},16.5\n"
    status, text = run(tmp_path, {"fine": fine, "coarse": "units\n150\n"})
    assert status == 2 and f"exclude: {{item: [{word}]}}" in text, text


LEVELS = "Audio,126.75,30\namp,101.5,12\nmic,25.25,18\nToys,716.5,9\nkite,707.5,0\ntop,9,9\n"


@pytest.mark.parametrize(
    "rows",
    [
        "Row Labels,2027-01,2027-02\nAudio,35,3\namp,10,1\nmic,25,2\nToys,7,1\nkite,7,1\nGrand Total,42,4\n",
        "Row Labels,2027-01,2027-02\nAudio,35,3\nHome,35,3\namp,10,1\nmic,25,2\n",
        "Row Labels,2027-01,2027-02\nAudio,,\namp,10,1\nmic,25,2\nToys,,\nkite,7,1\n",
        "Row Labels,2027-01,2027-02\nAudio,10,1\namp,10,1\nToys,7,1\nkite,7,1\n",
        f"Product,2027-01,2027-02\n{LEVELS}",
    ],
)
def test_levels_in_one_column_are_refused(tmp_path, rows):
    with pytest.raises(Refused, match="several levels.*Audio.*`exclude"):
        read(tmp_path, rows, wide="month")


def test_levels_can_be_excluded_or_kept_and_plain_rows_are_no_levels(tmp_path):
    rows = f"Product,2027-01,2027-02\n{LEVELS}"
    assert len(read(tmp_path, rows, wide="month", exclude={"Product": ["Audio", "Toys"]})["units"]) == 12
    assert len(read(tmp_path, rows, wide="month", subtotals="keep")["units"]) == 12
    for units in ([5] * 8, [2, 1, 1, 3, 2, 1], [300, 100, 200, 50, 20, 30]):
        assert (
            read(tmp_path, "sku,units\n" + "".join(f"s{row},{value}\n" for row, value in enumerate(units)))["units"]
            == units
        )


MONTHS = ["2027-11", "2027-12", "2028-01"]
HEADERS = {
    "years above": (",,2027,,2028\nfamily,item,Nov,Dec,Jan", MONTHS),
    "years repeated": ("Plan\n\n,,2027,2027,2028\nfamily,item,11,12,1", MONTHS),
    "names above": ("family,item,CY27,,CY28\n,,November,Dezember,janv.", MONTHS),
    "years below": ("family,item,Nov,Dec,Jan\n,,2027,2027,2028", MONTHS),
    "quarters between": (",,2027,,2028\n,,Qtr4,,Qtr1\nfamily,item,Nov,Dec,Jan", MONTHS),
    "pandas": (",month,2027-11,2027-12,2028-01\nfamily,item,,,", MONTHS),
    "pandas with a measure": (",,units,units,units\n,month,2027-11,2027-12,2028-01\nfamily,item,,,", MONTHS),
    "a unit below": ("family,item,2027-11,2027-12,2028-01\n,,EA,EA,EA", MONTHS),
    "a caption above": ("family,item,Forecast,,\n,,2027-11,2027-12,2028-01", MONTHS),
    "fiscal": (",,FY27,,FY28\nfamily,item,P11,P12,P01", ["FY27 P11", "FY27 P12", "FY28 P01"]),
    "fiscal on one line": ("family,item,FY27-P11,P12 FY27,2028 P1", ["FY27-P11", "P12 FY27", "2028 P1"]),
    "no year": ("Plan 2027\nfamily,item,Nov,Dec,Jan", ["Nov", "Dec", "Jan"]),
}


@pytest.mark.parametrize("kind", HEADERS)
def test_a_wide_tables_header_gives_its_periods(tmp_path, kind):
    header, months = HEADERS[kind]
    columns = read(tmp_path, f"{header}\nAudio,amp,1,2,3\n", wide="month")
    assert columns == {"family": ["Audio"] * 3, "item": ["amp"] * 3, "month": months, "units": [1, 2, 3]}


def test_a_years_total_is_left_out_and_its_months_need_their_order(tmp_path):
    content = "Sum of units,2027,,2027 Total,2028\nitem,Nov,Dec,,Jan\namp,1,2,3,4\n"
    assert read(tmp_path, content, wide="month") == {"item": ["amp"] * 3, "month": MONTHS, "units": [1, 2, 4]}
    assert read(tmp_path, ",2027,,\nitem,Nov,Dec,Jan\namp,1,2,3\n", wide="month")["month"] == ["Nov", "Dec", "Jan"]


def test_a_first_row_without_numbers_is_no_header(tmp_path):
    columns = read(tmp_path, "family,item,2027-11,2027-12\nAudio,amp,,\nAudio,mic,1,\n", wide="month")
    assert columns == {"family": ["Audio"], "item": ["mic"], "month": ["2027-11"], "units": [1]}


@pytest.mark.parametrize(
    ("grain", "header", "labels", "is_tied"),
    [
        ("year", "CY2027,CY 28", ["2027", "2028"], True),
        ("year", "FY2027,FY2028", ["FY2027", "FY2028"], True),
        ("quarter", "FY27 Q1,FY27 Q2", ["FY27 Q1", "FY27 Q2"], True),
        ("week", "FY27 W01,FY27 W02", ["FY27 W01", "FY27 W02"], True),
        ("year", "FY2027,FY2028", ["2027", "2028"], False),
        ("month", "Jan,Feb", ["2027-01", "2027-02"], False),
    ],
)
def test_headers_are_tied_where_both_tables_mean_the_same(tmp_path, grain, header, labels, is_tied):
    tables = {"fine": f"item,{header}\na,5,9\n", "coarse": "{},units\n{},6\n{},8\n".format(grain, *labels)}
    status, text = run(tmp_path, tables, {"fine": {"wide": grain}})
    assert status == (0 if is_tied else 2), text
    assert not is_tied or "2 constraints" in text


@pytest.mark.parametrize(
    ("names", "codes", "is_refused"),
    [
        (("Material", "Item"), [1, 2, 3], True),
        (("MATNR", "code"), [400117, 400254, 400391], True),
        (("a", "b"), [12, 40, 305], True),
        (("store", "item"), [4001, 4002, 4003], False),
        (("size", "lane"), [1, 2, 3], False),
    ],
)
@pytest.mark.parametrize("kind", [int, float, str])
def test_numeric_keys_under_two_names(tmp_path, names, codes, is_refused, kind):
    fine = pd.DataFrame({names[0]: list(map(kind, codes)), "units": [5.0, 6.0, 8.0]})
    coarse = f"{names[1]},units\n" + "".join(f"{code},7\n" for code in codes)
    status, text = run(tmp_path, {"fine": fine, "coarse": coarse})
    assert (status, f"rename: {{{names[1]}: {names[0]}}}" in text) == (2 * is_refused, is_refused), text


@pytest.mark.parametrize(
    ("name", "labels", "grain"),
    [
        ("Fcst Week", [202709, 202710], "week"),
        ("WeekNum", [9, 10], "week"),
        ("0CALMONTH", [202703, 202704], "month"),
        ("Periode", [202703, 202704], "month"),
        ("Prognose Monat", ["Mar", "Apr"], "month"),
        ("date_key", [20270301, 20270302], "date"),
        ("ds", ["2027-03-01", "2027-03-08"], "week"),
        ("launch_week", [202709, 202710], None),
        ("account", [202709, 202710], None),
    ],
)
def test_periods_under_an_unknown_name(tmp_path, name, labels, grain):
    fine = pd.DataFrame({name: labels, "units": [5.0, 6.0]})
    status, text = run(tmp_path, {"fine": fine, "coarse": "week,units\n2027-03-01,5\n2027-03-08,7\n"})
    assert status == (2 if grain else 0) and (not grain or f"time: {{{grain}: {name}}}" in text), text
