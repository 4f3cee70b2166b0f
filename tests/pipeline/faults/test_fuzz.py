import pytest

from tests.campaigns.fuzz import TARGETS, attempt


@pytest.mark.parametrize("number", range(len(TARGETS)), ids=[target.__name__ for target in TARGETS])
def test_damaged_inputs_are_read_or_refused(number):
    assert {attempt(number + turn * len(TARGETS))[1] for turn in range(50)} == {"read", "refused"}
