import gzip

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from reconciliation.errors import Refused
from reconciliation.limits import DEFAULT_LIMITS, LINE_BYTES, Limits
from tests.sources.reading import converted, read

CLEAN = "group,sku,units\nCrème,007,1200.5\nNA,None,3\nToys,7,-0.25\n"
EXPECTED = {"group": ["Crème", "NA", "Toys"], "sku": ["007", "None", "7"], "units": [1200.5, 3, -0.25]}
HEADER, *ROWS = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def lines(*rows):
    return "\n".join(rows) + "\n"


ORDINARY = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]},
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in two members": gzip.compress(CLEAN[:20].encode("cp1252")) + gzip.compress(CLEAN[20:].encode("cp1252")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "crcrlf": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "grouped by points": EUROPEAN.replace("1200", "1.200"),
    "grouped by commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "sep line": "sep=^\n" + CLEAN.replace(",", "^"),
    "padded": CLEAN.replace(",", " , "),
    "quoted": lines(*(",".join(f'"{cell}"' for cell in row.split(",")) for row in [HEADER, *ROWS])),
    "quoted and padded": lines(*(", ".join(f'"{cell}"' for cell in row.split(",")) for row in [HEADER, *ROWS])),
    "title": "Forecast, as of March\n\n" + CLEAN,
    "title that is the value's name": "Units,,\n" + CLEAN,
    "title with settings": "Measure,units\nYear,2027\n" + CLEAN,
    "title with a stray quote": '"Draft\n' + CLEAN,
    "comments": lines("# one, two, three, four", HEADER, ROWS[0], "# checked", *ROWS[1:]),
    "empty rows": lines("", HEADER, "", ROWS[0], ",,", "  ", *ROWS[1:], ",,", ""),
    "rule": lines(HEADER, "-----,---,-----", *ROWS),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "trailing delimiter in rows": lines(HEADER, *(row + "," for row in ROWS)),
    "trailing delimiter in the header": lines(HEADER + ",", *ROWS),
    "empty first column": lines(*("," + row for row in [HEADER, *ROWS])),
    "footer": CLEAN + "\nSource: planning system\nAll rights reserved\n",
    "padded footer": CLEAN + "Generated on 1 March,,\n",
    "row count": CLEAN + "(3 rows affected)\n",
    "many empty lines": "\n" * 300 + CLEAN,
    "code fence": "```csv\n" + CLEAN + "```\n",
    "full-width digits": CLEAN.replace(",3", ",３"),
    "two header rows": "Item,,Forecast\n" + CLEAN,
    "index": lines("," + HEADER, *(f"{number},{row}" for number, row in enumerate(ROWS))),
    "index read back": lines("Unnamed: 0," + HEADER, *(f"{number},{row}" for number, row in enumerate(ROWS))),
    "joined files": "\ufeff" + lines(HEADER, ROWS[0]) + "\ufeff" + lines(HEADER, *ROWS[1:]),
}


@pytest.fixture(params=["one block", "many blocks"])
def limits(request):
    return Limits(text_block_bytes=13) if request.param == "many blocks" else DEFAULT_LIMITS


@pytest.mark.parametrize("kind", ORDINARY)
def test_an_ordinary_file_reads_as_the_clean_one(tmp_path, limits, kind):
    assert read(tmp_path, ORDINARY[kind], limits=limits) == EXPECTED


BAD = {
    "empty": ("", "is empty"),
    "no value": (
        "group,qty\nA,1\n",
        r"demand \(demand.csv\) has no column units.*group, qty.*`value`.*`rename`.*`wide`",
    ),
    "no value, but such a label": ("sku,uom,qty\na,units,1\nb,units,2\n", "no column units.*sku, uom, qty"),
    "no header": (lines(*ROWS), "no column units"),
    "repeated name": ("group,Units,units\nA,1,2\n", "more than one column named units"),
    "short row": (lines(HEADER, ROWS[0], "Toys,4", ROWS[1]), "2 cells on line 3"),
    "cut in the last row": (CLEAN + "Home and gar", "1 cell on line 5"),
    "long row": (CLEAN + "Toys,8,1,5\n", "4 cells on line 5"),
    "split number": ("group,units,note\nA,2,\nB,1,5,\n", "4 cells on line 3"),
    "unnamed labels": (",sku,units\nToys,a,1\n", "Toys on line 2, in column 1, which has no name"),
    "open quote": (lines(HEADER, ROWS[0], '"Toys,8,1', ROWS[1]), "opens a quote on line 3"),
    "rows between stray quotes": (lines(HEADER, 'A,"a,1', "A,b,2", 'A,c",3'), "opens a quote on line 2"),
    "text between rows": (lines(HEADER, ROWS[0], "Note: old below", ROWS[1]), "not a row on line 3"),
    "row without a value below a footer": (CLEAN + "Source: x\nToys,8,\n", "not a row on line 5"),
    "second table": ("group,units\nA,1\n\n" + CLEAN, "3 cells on line 4"),
    "rows above the header": (lines(ROWS[0], HEADER, *ROWS[1:]), "line 1, above its header"),
    "not a number": (CLEAN + "\nToys,8,n/a\n", "units holds n/a on line 6, which is not a number"),
    "percent": (CLEAN + "Toys,8,5%\n", "5% on line 5"),
    "two conventions": ("g;units\nA;1,5\nB;2.5\n", "2.5 on line 3, but it also holds 1,5 on line 2"),
    "ambiguous point": ("g;units\nA;12\nB;1.234\n", "1.234 on line 3, which is ambiguous.*`decimal"),
    "ambiguous comma": ('g,units\nA,"1,234"\n', "1,234 on line 2, which is ambiguous.*`decimal"),
    "truncated gzip": (gzip.compress(CLEAN.encode())[:-9], "truncated or damaged gzip"),
    "half a utf-16 character": (CLEAN.encode("utf-16")[:-1], "`encoding`"),
    "zero bytes": (CLEAN + "\0\0\0\nA,b,1\n", "zero bytes"),
}


@pytest.mark.parametrize("kind", BAD)
def test_a_bad_file_is_refused_by_cause_and_leaves_nothing(tmp_path, limits, kind):
    content, message = BAD[kind]
    with pytest.raises(Refused, match=message):
        read(tmp_path, content, limits=limits)
    assert [path.name for path in tmp_path.iterdir()] == ["demand.csv"]


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1.234", "2.000", "7", "1,5"], [1234, 2000, 7, 1.5]),
        (["1.234", "2.000", "7", "0.125"], [1.234, 2, 7, 0.125]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1,234", "1234,567"], [1.234, 1234.567]),
        (["1 234,5", "1\u00a0234", "1\u202f234"], [1234.5, 1234, 1234]),
        (["1'234.5", "12,34,567"], [1234.5, 1234567]),
        (["(12)", "12-", "\u221212", "+12", "1,5E+03"], [-12, -12, -12, 12, 1500]),
        (["$1,200.50", "-$3", "4 €", ""], [1200.5, -3, 4, None]),
    ],
)
def test_the_whole_column_settles_its_numbers(tmp_path, limits, cells, numbers):
    content = lines("sku;units", *(f"s{row};{cell}" for row, cell in enumerate(cells)))
    assert read(tmp_path, content, limits=limits) == {"sku": [f"s{row}" for row in range(len(cells))], "units": numbers}


def test_evidence_after_millions_of_bytes_still_counts(tmp_path):
    table, _ = converted(tmp_path, ("sku;units\n" + "abcdefgh;1.234\n" * 600_000 + "é;0,5\n").encode("cp1252"))
    assert table["units"].to_pylist() == [1234] * 600_000 + [0.5]
    assert table["sku"][-1].as_py() == "é"
    metadata = pq.read_metadata(tmp_path / "converted.parquet")
    assert metadata.num_row_groups == 2  # and not one for each block


def test_settings_settle_doubt(tmp_path):
    assert read(tmp_path, "g,units\nA,1.234\n")["units"] == [1.234]
    assert read(tmp_path, "g;units\nA;1.234\n", decimal=",")["units"] == [1234]
    assert read(tmp_path, "g;units\nA;1.234\n", decimal=".")["units"] == [1.234]
    assert read(tmp_path, "g,units\nИгрушки,1\n".encode("cp1251"), encoding="cp1251")["g"] == ["Игрушки"]
    assert read(tmp_path, CLEAN.replace(",", " "), delimiter=" ") == EXPECTED
    with pytest.raises(Refused, match="1.5 on line 2, but it is read with `decimal"):
        read(tmp_path, "g;units\nA;1.5\n", decimal=",")


def test_quotes_keep_what_they_hold(tmp_path, limits):
    content = lines("sku,units", '"two\nlines",1', '"a, b",2', '12" pipe,3', '"12"" hose",4', '" wide ",5', "#1,6")
    labels = read(tmp_path, content, limits=limits)["sku"]
    assert labels == ["two\nlines", "a, b", '12" pipe', '12" hose', " wide ", "#1"]


@pytest.mark.parametrize("label", ["\nGarden", "Notes", "Books: fiction", "#5"])
def test_a_row_without_its_value_is_not_taken_for_a_footer(tmp_path, label):
    assert read(tmp_path, f"group,units\nA,1\n{label},\n") == {"group": ["A", label.strip()], "units": [1, None]}


def test_settings_columns_are_typed_under_the_files_own_names(tmp_path):
    content = " QTY ,Cap,Hold,code,remark\n1,,Yes,01,x\n2,2.5,0,02\n3,4,,03,\n"
    columns = read(tmp_path, content, rename={"qty": "units"}, upper="cap", fixed="hold", ignore=["remark"])
    assert columns == {
        "QTY": [1, 2, 3],
        "Cap": [None, 2.5, 4],
        "Hold": [True, False, None],
        "code": ["01", "02", "03"],
        "remark": ["x", "", ""],
    }
    with pytest.raises(Refused, match="hold.*maybe on line 2"):
        read(tmp_path, "units,hold\n1,maybe\n", fixed="hold")


def test_a_lookup_is_all_text(tmp_path):
    assert read(tmp_path, "Catalog\nSKU;units\n007;12\nsku;1\n", key="sku") == {
        "SKU": ["007", "sku"],
        "units": ["12", "1"],
    }


def test_a_header_alone_gives_no_rows(tmp_path):
    table, _ = converted(tmp_path, "group,units\n")
    assert (len(table), table.schema.types) == (0, [pa.string(), pa.float64()])


@pytest.mark.parametrize(
    ("kind", "note"),
    [("cp1252", "Windows-1252"), ("title", "above the header"), ("footer", "footer"), ("index", "row numbers")],
)
def test_what_is_assumed_or_left_out_is_noted(tmp_path, kind, note):
    assert converted(tmp_path, CLEAN)[1] == []
    [written] = converted(tmp_path, ORDINARY[kind])[1]
    assert note in written


def test_limits(tmp_path):
    with pytest.raises(Refused, match="2,001 columns; the limit is 2,000"):
        read(tmp_path, ",".join(f"c{number}" for number in range(2000)) + ",units\n")
    with pytest.raises(Refused, match="line longer than the limit"):
        read(tmp_path, CLEAN + "x" * (LINE_BYTES + 1) + ",a,1\n")
    with pytest.raises(Refused, match="opens a quote on line 5"):
        read(tmp_path, CLEAN + '"' + "a,b,1\n" * 1_000_000)
    with pytest.raises(Refused, match="unpacks to more than"):
        read(tmp_path, gzip.compress(CLEAN.encode() + b"a,b,1\n" * 1_000_000), limits=Limits(unpacked_free_bytes=2**20))
