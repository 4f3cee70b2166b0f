"""The files that caches keep."""

import numpy as np
import pytest

from reconciliation.storage import locate
from reconciliation.storage.cache import Cache
from reconciliation.storage.documents import Damaged
from reconciliation.storage.scratch import read_scratch, write_scratch

ARRAYS = {
    "odd bytes": np.arange(3, dtype=np.uint8),
    "transposed": np.arange(6.0).reshape(2, 3).T,
    "empty": np.zeros((0, 4), np.int32),
    "number": 7,
    "flag": True,
    "text": "Crème",
    "no text": "",
    "labels": np.array(["a", "bcd"]),
    "days": np.array(["2027-03-01"], "datetime64[D]"),
    "records": np.array([(1, 2.5)], [("row", "i2"), ("value", "f8")]),
}


def test_arrays_come_back_as_they_were_and_are_not_copied(tmp_path):
    write_scratch(locate(tmp_path / "file"), ARRAYS)
    arrays = read_scratch(locate(tmp_path / "file"))
    assert list(arrays) == list(ARRAYS)
    for name, array in arrays.items():
        np.testing.assert_array_equal(array, np.asarray(ARRAYS[name]), strict=True)
        assert array.flags.aligned and not array.flags.owndata


def test_any_damage_shows(tmp_path):
    file = locate(tmp_path / "file")
    with pytest.raises(FileNotFoundError):
        read_scratch(file)
    write_scratch(file, {"values": np.arange(3)})
    whole = file.read()
    for position in range(len(whole)):
        flipped = whole[:position] + bytes([whole[position] ^ 1]) + whole[position + 1 :]
        for damaged in (whole[:position], flipped):
            file.write_unflushed(damaged)
            with pytest.raises(Damaged):
                read_scratch(file)


@pytest.mark.parametrize("is_in_folder", [True, False])
def test_an_entry_counts_only_for_its_identity(tmp_path, is_in_folder):
    cache = Cache(locate(tmp_path) if is_in_folder else None)
    cache.keep("2027-03-01/rows", "first", {"identity": np.arange(2)})
    assert cache.find("2027-03-01/rows", "second") is None
    assert list(cache.find("2027-03-01/rows", "second", "first")) == ["identity"]
