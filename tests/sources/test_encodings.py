"""Text in each encoding that is read without a setting, and in some that need one."""

import pytest

from reconciliation.errors import Refused
from reconciliation.limits import Limits
from tests.sources.reading import converted, read

WESTERN = {
    "french": ["Café", "Crème brûlée", "Œuf"],
    "german": ["Müsli", "Größe", "Öl"],
    "spanish": ["Piña", "Jamón", "¡Olé!"],
    "portuguese": ["Ação", "Maçã", "Pão"],
    "finnish": ["Pää", "Jää", "Sää"],
    "euro": ["€", "b", "c"],
    "prices": ["5 €", "€9", "£3"],
    "apostrophe": ["Kid’s", "b", "c"],
    "signs": ["®™", "m²", "N°5"],
    "one letter": ["é", "b", "c"],
}
RUSSIAN = ["Игрушки", "Книги", "Одежда"]
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]
SMALL_BLOCKS = Limits(text_block_bytes=1001)
PLAIN_ROWS = 20_000  # more than the sample by which the encoding is chosen


def table_of(labels):
    return "group,units\n" + "".join(f"{label},1\n" for label in labels)


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
@pytest.mark.parametrize("language", WESTERN)
def test_three_western_rows_are_read_rightly(tmp_path, language, encoding):
    table, notes = converted(tmp_path, table_of(WESTERN[language]).encode(encoding))
    assert table["group"].to_pylist() == WESTERN[language]
    assert bool(notes) == (encoding == "cp1252")


@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize("labels", [RUSSIAN, ["おもちゃ", "家具", "😊"]])
@pytest.mark.parametrize("repeats", [1, 5000])
def test_unicode_is_read_in_any_script(tmp_path, labels, encoding, repeats):
    content = table_of(labels * repeats).encode(encoding)
    assert read(tmp_path, content, limits=SMALL_BLOCKS)["group"] == labels * repeats


@pytest.mark.parametrize(
    ("labels", "encoding"),
    [(RUSSIAN, "cp1251"), (["Παιχνίδια", "Βιβλία", "Ρούχα"], "cp1253"), (["Crème", "Müsli", "Piña"], "cp850")],
)
def test_another_code_page_needs_the_setting(tmp_path, labels, encoding):
    content = table_of(labels).encode(encoding)
    with pytest.raises(Refused, match="`encoding`"):
        read(tmp_path, content)
    assert read(tmp_path, content, encoding=encoding)["group"] == labels


def test_a_code_page_that_passes_for_western_gets_the_note(tmp_path):
    [note] = converted(tmp_path, table_of(["Masło"]).encode("cp1250"))[1]
    assert "`encoding`" in note


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_overrules_the_setting(tmp_path, encoding):
    assert read(tmp_path, table_of(RUSSIAN).encode(encoding), encoding="cp1251")["group"] == RUSSIAN


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_come_late(tmp_path, encoding):
    labels = ["plain"] * PLAIN_ROWS + ["€", "Café"] + ["plain"] * PLAIN_ROWS
    assert read(tmp_path, table_of(labels).encode(encoding), limits=SMALL_BLOCKS)["group"] == labels


def test_a_late_byte_of_another_encoding_is_refused_by_its_line(tmp_path):
    content = table_of(["Café"] + ["plain"] * PLAIN_ROWS).encode() + "Crème,1\n".encode("cp1252")
    with pytest.raises(Refused, match="not valid utf-8 on line 20,003.*`encoding`"):
        read(tmp_path, content, limits=SMALL_BLOCKS)
