import datetime as dt

import pytest

from reconciliation.errors import Refused
from reconciliation.limits import Limits
from tests.sources.reading import converted, edited, read, workbook
from tests.sources.writers import WORKBOOKS, Error, Padded

ROWS = [["group", "units"], ["Toys", 1.234], ["NA", 3]]
EXPECTED = {"group": ["Toys", "NA"], "units": [1.234, 3]}
FORMULA = workbook([*ROWS[:2], ["NA", "=1+2"]])
NO_RESULT = b"<f>1+2</f><v></v>"


def hide_old(book):
    book["old"].sheet_state = "hidden"


ORDINARY = {
    "clean": workbook(ROWS),
    "title and margins": workbook([[], [None, "Forecast"], [], *([None, *row] for row in ROWS)]),
    "empty rows and a footer": workbook([*ROWS[:2], [], ROWS[2], [], ["Source: planning"]]),
    "numbers as text": workbook([*ROWS[:2], ["NA", " 3,0 "]]),
    "stray spaces": workbook([[" group", "units "], [" Toys ", 1.234], ROWS[2]]),
    "index": workbook([[None, *ROWS[0]], [0, *ROWS[1]], [1, *ROWS[2]]]),
    "cover sheet": workbook([["Read me"], ["units"]], data=ROWS, blank=[]),
    "hidden sheet": workbook(ROWS, hide_old, old=[ROWS[0], ["Old", 9]]),
    "calculated formula": edited(FORMULA, NO_RESULT, b"<f>1+2</f><v>3</v>"),
    "wrong stated range": edited(workbook(ROWS), b'ref="A1:B3"', b'ref="A1:A1"'),
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_an_ordinary_workbook_reads_as_the_clean_one(tmp_path, kind):
    assert read(tmp_path, ORDINARY[kind], "demand.xlsx") == EXPECTED


BAD = {
    "two tables": (workbook(ROWS, old=ROWS), "several sheets.*Sheet, old.*`sheet`"),
    "no result": (FORMULA, "formula without a calculated value in cell B3"),
    "placeholder result": (edited(FORMULA, NO_RESULT, b"<f>1+2</f><v>0</v>"), "formula without a calculated value"),
    "error": (workbook([*ROWS, ["#N/A", 1]]), "error #N/A in cell A4"),
    "date for a number": (workbook([*ROWS, ["A", dt.date(2027, 5, 1)]]), "2027-05-01 on line 4, which is not a number"),
    "ambiguous text": (workbook([*ROWS, ["A", "1.234"]]), "1.234 on line 4, which is ambiguous"),
    "cell outside the table": (workbook([*ROWS, ["A", 1, None, "check"]]), "check on line 4, in column 4"),
    "no value": (workbook([["group", "qty"], ["A", 1]]), "no column units.*group, qty"),
    "empty": (workbook([]), "is empty"),
    "truncated": (workbook(ROWS)[:-200], "truncated or damaged workbook"),
    "a cell in the far corner": (workbook(ROWS, lambda book: book.active.cell(2**20, 2**14, "x")), "stray cells"),
    "endless": (edited(workbook(ROWS), b'<row r="3"', b'<row r="3000000000"'), "cannot be read as a workbook"),
}


@pytest.mark.parametrize("kind", BAD)
def test_a_bad_workbook_is_refused_by_cause(tmp_path, kind):
    content, message = BAD[kind]
    with pytest.raises(Refused, match=message):
        read(tmp_path, content, "demand.xlsx")


def test_the_plan_chooses_a_sheet(tmp_path):
    content = workbook([ROWS[0], ["Old", 9]], Final=ROWS)
    assert read(tmp_path, content, "demand.xlsx", sheet="final") == EXPECTED
    with pytest.raises(Refused, match="no sheet draft. Its sheets are Sheet, Final"):
        read(tmp_path, content, "demand.xlsx", sheet="draft")
    assert "read the sheet data, and not Sheet" in converted(tmp_path, ORDINARY["cover sheet"], "demand.xlsx")[1][0]


def test_labels_read_as_they_are_shown(tmp_path):
    def pad(book):
        book.active["A2"].number_format = "000"
        book.active["A3"].number_format = "00\\-000"

    labels = [7, 1234, 12.0, 1.5, dt.date(2027, 3, 1), dt.datetime(2027, 3, 1, 6, 30), True, "007"]
    content = workbook([["sku", "units"], *([label, 1e-7] for label in labels)], pad)
    assert read(tmp_path, content, "demand.xlsx") == {
        "sku": ["007", "01-234", "12", "1.5", "2027-03-01", "2027-03-01 06:30:00", "TRUE", "007"],
        "units": [1e-7] * 8,
    }


def test_a_merged_label_covers_its_rows_but_a_merged_number_counts_once(tmp_path):
    def merge(book):
        book.active.merge_cells("A2:A3")
        book.active.merge_cells("C2:C3")

    content = workbook([["group", "sku", "units"], ["Toys", "a", 5], [None, "b"], [None, "c", 0]], merge)
    columns = read(tmp_path, content, "demand.xlsx")
    assert (columns["group"], columns["units"]) == (["Toys", "Toys", ""], [5, None, 0])


def test_unpacked_size_is_limited(tmp_path):
    content = workbook(ROWS)
    with pytest.raises(Refused, match="the limit for a workbook"):
        read(tmp_path, content, "demand.xlsx", limits=Limits(workbook_unpacked_bytes=len(content) + 1))


@pytest.mark.parametrize("kind", WORKBOOKS)
def test_every_format_shows_dates_zeros_and_merged_labels(tmp_path, kind):
    day = dt.date(2027, 3, 1)
    rows = [
        [None],
        [None, "group", "sku", "date", "units"],
        [None, "Toys", Padded(7), day, 1.234],
        [None, None, 8, day, 2],
    ]
    assert read(tmp_path, WORKBOOKS[kind](rows, [(2, 3, 1, 1)]), f"demand.{kind}") == {
        "group": ["Toys", "Toys"],
        "sku": ["007", "8"],
        "date": ["2027-03-01"] * 2,
        "units": [1.234, 2],
    }


@pytest.mark.parametrize("kind", WORKBOOKS)
def test_an_error_never_passes_for_an_empty_cell(tmp_path, kind):
    content = WORKBOOKS[kind]([["sku", "2027-01", "2027-02"], ["a", 1, 2], ["b", 3, Error()]])
    with pytest.raises(Refused, match="error #DIV/0! in cell C3"):
        read(tmp_path, content, f"demand.{kind}", wide="month")
    assert read(tmp_path, content, f"demand.{kind}", wide="month", ignore=["2027-02"])["units"] == [1, 3]


@pytest.mark.parametrize("kind", WORKBOOKS)
def test_a_workbook_is_known_by_its_content(tmp_path, kind):
    assert read(tmp_path, WORKBOOKS[kind](ROWS), "demand.xls" if kind != "xls" else "demand.csv") == EXPECTED


def test_a_long_sheet_reads_whole_with_a_footer_and_one_number_as_text(tmp_path):
    rows = [[f"s{row}", row + 0.5] for row in range(60_000)]
    content = WORKBOOKS["xlsb"]([["sku", "units"], *rows, ["last", "2,5"], [], ["Source: planning"]])
    assert read(tmp_path, content, "demand.xlsb")["units"] == [*(units for _, units in rows), 2.5]
