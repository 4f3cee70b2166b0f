"""The learning itself, on histories whose bias and variance are known."""

import numpy as np
import pytest

from reconciliation.learning.chance import share_beyond_chance
from tests.support import cli, current, manifest, released
from tests.support.histories import SteadyShop, monday


def group_totals(shop, out="out"):
    """Give each group's week in the plan, as each team had it, and as it should have been."""
    skus, groups = released(shop.folder / out, "sku"), released(shop.folder / out, "group")
    by_skus = skus.merge(shop.truth[["sku", "week", "rate"]]).groupby(["group", "week"])[["units_base", "rate"]].sum()
    return (
        groups["units"].to_numpy(),
        by_skus["units_base"].to_numpy(),
        groups["units_base"].to_numpy(),
        by_skus["rate"].to_numpy(),
    )


@pytest.mark.parametrize("bias", [0.8, 1.3])
def test_a_known_bias_is_measured_and_taken_out(tmp_path, bias):
    shop = SteadyShop(tmp_path, bias=bias, sku_noise=0.01, group_noise=0.05)
    shop.run()
    found = manifest(tmp_path / "out")["learned"]
    assert found["tables"]["sku"]["runs_high"] == pytest.approx(bias - 1, abs=0.015) and found["believed"] > 0.8
    plan, _, _, right = group_totals(shop)
    assert plan.sum() == pytest.approx(right.sum(), rel=0.04)
    assert f"{found['believed']:.0%} of it is believed" in shop.said
    assert "of the learning is believed" in (current(tmp_path / "out") / "report.html").read_text()


@pytest.mark.parametrize(("sku_noise", "group_noise"), [(0.26, 0.05), (0.087, 0.15)])
def test_each_team_gives_way_by_about_its_share_of_the_variance(tmp_path, sku_noise, group_noise):
    """Three SKUs' errors partly cancel, so one side has nine times the variance of the other."""
    shop = SteadyShop(tmp_path, snapshots=24, sku_noise=sku_noise, group_noise=group_noise)
    shop.run()
    plan, by_skus, by_groups, _ = group_totals(shop)
    gap = by_groups - by_skus
    best_share = sku_noise**2 / 3 / (sku_noise**2 / 3 + group_noise**2)
    assert (plan - by_skus) @ gap / (gap @ gap) == pytest.approx(best_share, abs=0.12)


def test_with_nothing_to_learn_the_plan_is_that_of_square_root(tmp_path):
    shop = SteadyShop(tmp_path, sku_noise=0.087, group_noise=0.05)
    rows = shop.run()
    assert manifest(tmp_path / "out")["learned"]["believed"] == 0 and "None of it is believed" in shop.said
    assert rows["units"].to_numpy() == pytest.approx(shop.run(out="plain", weighting="square_root")["units"])


@pytest.mark.parametrize(("turns", "verdict"), [(False, "did no harm"), (True, "lost to `square_root`")])
def test_a_backtest_says_whether_learning_has_lost(tmp_path, turns, verdict):
    shop = SteadyShop(tmp_path, snapshots=8, bias=1.2)
    if turns:
        shop.edit("sku", lambda rows: rows.assign(units=rows["units"] / 1.2), [shop.last])
        shop.edit("group", lambda rows: rows.assign(units=rows["units"] * 1.1), [shop.last])
    status, said = cli("backtest", shop.plan(), "--out", tmp_path / "out", "--from", monday(shop.last))
    assert status == 0 and f"`learned` {verdict}" in said


def test_overlapping_snapshots_count_for_less():
    gains = np.array([2.0, 4, 6])
    assert [share_beyond_chance(gains, overlap) for overlap in (1, 3, 13)] == pytest.approx([11 / 12, 3 / 4, 0])
