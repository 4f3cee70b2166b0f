"""Under `skip`, what one table lacks is filled in from another, or else the key stays untied."""

from reconciliation.model.constraints.ties.building import list_pairings
from reconciliation.model.constraints.ties.matching import match
from reconciliation.model.constraints.ties.ragged import RaggedBranches
from tests.model.ties.tables import Built, scope_of, table

SKU = table("sku group family", ("Spot", "Lamps", "Home", 30), ("Kilim", "Rugs", "Home", 20))
ONLY_LAMPS = table("group family", ("Lamps", "Home", 31))
FAMILY = table("family", ("Home", 52))
TREE = {"sku": SKU, "group": ONLY_LAMPS, "family": FAMILY}


def test_the_skus_of_a_missing_group_count_toward_its_family():
    built = Built(TREE, unmatched="skip")
    assert list(built.ties) == ["sku = group", "group = family"]
    assert built.terms("group = family") == [(0, "group", 0, 1), (0, "sku", 1, 1), (0, "family", 0, -1)]
    assert built.sides("group = family") == {"Home": (31 + 20, 52)}


def test_a_group_without_skus_counts_in_full():
    groups = table("group family", ("Lamps", "Home", 31), ("Rugs", "Home", 21), ("Vases", "Home", 9))
    built = Built(TREE | {"group": groups}, unmatched="skip", agree=[["sku", "group"], ["sku", "family"]])
    assert built.sides("sku = family") == {"Home": (30 + 20 + 9, 52)}


def test_under_zero_nothing_is_filled_in():
    assert Built(TREE, unmatched="zero").sides("group = family") == {"Home": (31, 52)}


def test_demand_that_two_tables_could_fill_in_counts_once_and_from_the_coarser():
    shelf = table(
        "shelf sku group family",
        ("Top", "Spot", "Lamps", "Home", 29),
        ("Top", "Kilim", "Rugs", "Home", 8),
        ("Low", "Kilim", "Rugs", "Home", 11),
    )
    built = Built({"shelf": shelf, **TREE}, unmatched="skip")
    assert built.terms("group = family") == [(0, "group", 0, 1), (0, "sku", 1, 1), (0, "family", 0, -1)]


def test_a_fill_is_converted_by_the_factors_of_both_ties():
    agree = [
        {"tables": ["sku", "group"], "factor": {"sku": 6}},
        {"tables": ["group", "family"], "factor": {"group": 0.5}},
    ]
    built = Built(TREE, unmatched="skip", agree=agree)
    assert built.terms("group = family") == [(0, "group", 0, 0.5), (0, "sku", 1, 3), (0, "family", 0, -1)]


def test_a_listed_tie_reaches_a_family_that_has_only_skus():
    sku = table("sku group family", ("Spot", "Lamps", "Home", 30), ("Hose", "Tools", "Garden", 7))
    tables = {"sku": sku, "group": ONLY_LAMPS, "family": table("family", ("Home", 32), ("Garden", 8))}
    built = Built(tables, unmatched="skip", agree=[["sku", "group"], ["group", "family"]])
    assert built.keys("group = family", "supplied") == ["Garden"]
    assert built.sides("group = family") == {"Garden": (7, 8), "Home": (31, 32)}


def test_a_month_that_the_filler_does_not_cover_stays_untied():
    tables = {
        "sku": table("group family month", ("Lamps", "Home", "2027-03", 30), ("Rugs", "Home", "2027-03", 20)),
        "group": table("group family month", ("Lamps", "Home", "2027-03", 31), ("Lamps", "Home", "2027-04", 35)),
        "family": table("family month", ("Home", "2027-03", 52), ("Home", "2027-04", 60)),
    }
    built = Built(tables, unmatched="skip", agree=[["sku", "group"], ["group", "family"]])
    assert built.sides("group = family") == {"Home 2027-03": (51, 52)}
    assert built.keys("group = family", "incomplete") == ["Home 2027-04"]


def test_no_region_is_tied_if_the_missing_group_is_not_known_by_region():
    tables = {
        "local": table("group region", ("Lamps", "North", 10), ("Lamps", "South", 20)),
        "group": table("group", ("Lamps", 30), ("Rugs", 20)),
        "region": table("region", ("North", 15), ("South", 35)),
    }
    built = Built(tables, unmatched="skip")
    assert built.keys("local = region", "incomplete") == ["North", "South"]
    assert built.sides("group = region") == {"": (50, 50)}


def test_completing_a_tie_leaves_the_matched_one_as_it_was():
    pairings, _ = list_pairings(scope_of(TREE, unmatched="skip"))
    ties = {pairing.name: match(pairing) for pairing in pairings}
    completed = RaggedBranches(pairings, ties.values(), is_listed=False).complete(ties["group = family"])
    assert [fill.table for fill in completed.fills[0]] == ["sku"]
    assert ties["group = family"].fills == ((), ())
