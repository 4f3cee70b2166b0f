import pytest

from reconciliation.plan import parse_plan
from reconciliation.plan.changes import differences

TABLES = {"sku": {"path": "a"}, "group": {"path": "b"}}
LOOKUP = {"path": "c", "key": "sku"}


@pytest.mark.parametrize(
    ("change", "phrase", "back"),
    [
        (
            {"tables": TABLES | {"sku": {"path": "a", "exclude": {"store": "Web"}}}},
            "tables.sku.exclude.store was not set, is [Web]",
            "tables.sku.exclude.store was [Web], is not set",
        ),
        ({"tables": {"new": {"path": "c"}} | TABLES}, "with the table new", "without the table new"),
        ({"actuals": {"path": "c", "to_date": True}}, "actuals was not set, is {", "actuals was {"),
        (
            {"lookups": [LOOKUP | {"ignore": "size"}]},
            "lookups.1.ignore was [], is [size]",
            "lookups.1.ignore was [size]",
        ),
        ({"agree": [["sku", "group"]]}, "agree was not set, is [{tables: [sku, group]}]", "agree was [{"),
    ],
)
def test_a_setting_that_only_one_plan_has_is_a_difference(change, phrase, back):
    plan = {"tables": TABLES, "lookups": [LOOKUP]}
    old, new = parse_plan(plan), parse_plan(plan | change)
    [found], [found_back] = differences(old, new), differences(new, old)
    assert found.startswith(phrase) and found_back.startswith(back)


def test_a_usual_setting_that_is_spelt_out_is_no_difference():
    assert not differences(
        parse_plan({"tables": TABLES, "time": {"week_named_by": "first"}}), parse_plan({"tables": TABLES})
    )
