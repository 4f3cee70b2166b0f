import pytest

from reconciliation.errors import Refused
from reconciliation.plan import Time
from reconciliation.sources.periods.spellings import looks_like_period, parse_periods


def keys(labels, grain="date", **time):
    return [period.key for period in parse_periods(labels, grain, Time(**time), "demand")]


@pytest.mark.parametrize(
    "label",
    [
        *(
            "2027-03-01",
            "2027/3/1",
            "20270301",
            "1.3.2027",
            "01. 03. 27",
            "1 Mar 2027",
            "01-MAR-27",
            "46447",
            "46447.0",
        ),
        *("March 1st, 2027", "Mon, 1 Mar 2027", "1. März 2027", "1 mars 2027", "2027-03-01 00:00:00"),
    ],
)
def test_spellings_of_a_day(label):
    assert keys([label]) == ["2027-03-01"]


@pytest.mark.parametrize(
    ("grain", "labels", "key"),
    [
        ("week", ["2027-W09", "202709", "KW 9/2027", "46447"], "2027-03-01"),
        ("month", ["2027-12", "202712", "12/2027", "2027.12", "Dec-27", "Dez 2027", "déc. 2027", "46722"], "2027-12"),
        ("quarter", ["2027-Q1", "Q1 2027"], "2027-Q1"),
    ],
)
def test_spellings_of_a_period(grain, labels, key):
    assert [keys([label], grain) for label in labels] == [[key]] * len(labels)


def test_day_and_month_are_never_swapped_in_silence():
    assert keys(["01/03/2027", "13/03/2027"]) == keys(["03/01/2027", "03/13/2027"]) == ["2027-03-01", "2027-03-13"]
    assert keys(["03.01.2027", "03.13.2027"]) == ["2027-03-01", "2027-03-13"]
    assert keys(["03.01.2027"], day_first=False) == ["2027-03-01"]
    with pytest.raises(Refused, match="day first or month first"):
        keys(["01/03/2027", "02/03/2027"])
    with pytest.raises(Refused, match="do not all fit one order"):
        keys(["13/03/2027", "03/14/2027"])


def test_october_as_a_number_is_not_taken_for_january():
    with pytest.raises(Refused, match="not a month: 2027.1"):
        keys(["2027.09", "2027.1"], "month")


def test_a_plain_number_does_not_head_a_period():
    assert not looks_like_period("46447", "date")
