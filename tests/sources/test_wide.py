import datetime as dt

import pyarrow as pa
import pytest

from reconciliation.errors import Refused
from reconciliation.plan import parse_plan
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets import typed_flags, typed_numbers, unpivot
from tests.sources.reading import converted, read, workbook

LONG = {"sku": ["007", "007", "8", "8"], "month": ["2027-01", "2027-02"] * 2, "units": [1, 2.5, 1234, 4]}


def test_periods_become_rows_and_the_total_is_left_out(tmp_path):
    content = "Plan for 2027-01\nsku;2027-01;2027-02;Total\n007;1;2,5;3,5\n8;1.234;4;1.238\n"
    table, notes = converted(tmp_path, content, wide="month")
    assert table.to_pydict() == LONG
    assert "totals in the column Total" in notes[-1]


def test_date_cells_head_the_periods_of_a_workbook(tmp_path):
    content = workbook([["sku", dt.date(2027, 1, 4), dt.date(2027, 1, 11)], [7, 1.234, 2]])
    columns = read(tmp_path, content, "demand.xlsx", wide="week")
    assert columns == {"sku": ["7", "7"], "week": ["2027-01-04", "2027-01-11"], "units": [1.234, 2]}


def test_a_misspelt_period_is_not_taken_for_a_dimension(tmp_path):
    content = "sku,2027-01,2027-O2\n007,1,2.5\n8,1234,4\n"
    with pytest.raises(Refused, match="2027-O2, whose header is not a month"):
        read(tmp_path, content, wide="month")
    assert read(tmp_path, content, wide="month", rename={"2027-O2": "2027-02"}) == LONG


def test_labels_are_not_dropped_for_being_named_like_a_total(tmp_path):
    content = "sum type,2027-01\nnet,1\n"
    with pytest.raises(Refused, match="net in the column sum type"):
        read(tmp_path, content, wide="month")
    assert read(tmp_path, content, wide="month", rename={"sum type": "kind"})["sum type"] == ["net"]


def test_a_row_with_any_number_is_not_a_footer(tmp_path):
    assert read(tmp_path, "sku,2027-01,2027-02\na,1,2\n\nNote: b,,5\n", wide="month")["units"] == [1, 2, 5]


def test_a_table_without_periods_is_refused(tmp_path):
    with pytest.raises(Refused, match="no column whose header is a month.*sku, units"):
        read(tmp_path, "sku,units\na,1\n", wide="month")


def test_a_wide_header_alone_gives_no_rows(tmp_path):
    assert read(tmp_path, "sku,2027-01\n", wide="month") == {"sku": [], "month": [], "units": []}


def test_typed_columns_are_unpivoted_too():
    plan = parse_plan({"tables": {"demand": {"path": "demand", "wide": "month"}}})
    batch = pa.table({"sku": ["007", "8"], "2027-01": [1, 1234], "2027-02": ["2.5", "4"], "Grand Total": [3.5, 1238]})
    assert unpivot("demand", batch, Roles(plan.tables["demand"], plan), None).to_pydict() == LONG


def test_text_and_flags_in_typed_columns():
    texts = pa.array(["1.234", " 2 ", "", None])
    assert typed_numbers("demand", "units", texts.dictionary_encode(), None).to_pylist() == [1.234, 2, None, None]
    assert typed_numbers("demand", "units", texts, ",").to_pylist() == [1234, 2, None, None]
    with pytest.raises(Refused, match="1,5.*`decimal"):
        typed_numbers("demand", "units", pa.array(["1,5"]), None)
    for values in ([1, 0, None], [1.0, 0.0, None], [True, False, None], ["YES", "false", ""]):
        assert typed_flags("demand", "hold", pa.array(values)).to_pylist() == [True, False, None]
    with pytest.raises(Refused, match="hold.*holds 2"):
        typed_flags("demand", "hold", pa.array([1, 2]))


def test_totals_go_by_many_names_and_labels_may_be_named_nearly_so(tmp_path):
    columns = read(tmp_path, "Result Group,2027-01,FY Total Units,Overall Result\na,1,1,1\n", wide="month")
    assert columns == {"Result Group": ["a"], "month": ["2027-01"], "units": [1]}
