"""`square_root`, `learned` and quantiles in a table that is swept or merged."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from reconciliation.limits import DEFAULT_LIMITS
from tests.solvers.test_sweeps import assert_same_release, both_ways, is_swept, retail
from tests.support import cli, current, manifest, released, run
from tests.support.histories import AHEAD, LEVELS, QUANTILES, Shop, monday
from tests.support.stores import LARGE, SWEPT
from tests.support.teams import is_merged

UNREPLAYED = replace(DEFAULT_LIMITS, replayed_classes=0)
SAMPLED = replace(LARGE, learned_rows=900)


class Chain(Shop):
    """Cells that run high by `bias`, and are noisy. The teams of the SKUs and of the stores are sharper."""

    def __init__(self, folder, snapshots=8, bias=1.2):
        self.folder, self.last, random = folder, snapshots - 1, np.random.default_rng(0)
        store, sku = np.nonzero(random.random((20, 40)) < 0.7)
        rate = random.lognormal(0, 0.5, 20)[store] * random.lognormal(2, 1, 40)[sku]
        weeks = pd.DataFrame({"week": map(monday, range(snapshots + AHEAD))})
        self.truth = pd.DataFrame({"store": store, "sku": sku, "rate": rate}).merge(weeks, how="cross")
        self.truth["units"] = random.poisson(self.truth["rate"]).astype(float)
        self.sell(self.truth)
        for week in range(snapshots):
            rows = self.truth[self.truth["week"].between(monday(week), monday(week + AHEAD - 1))]
            noisy = bias * rows["rate"] * random.lognormal(-0.045, 0.3, len(rows))
            self.deliver("cells", week, rows[["store", "sku", "week"]].assign(units=noisy))
            for name in ("sku", "store"):
                totals = rows.groupby([name, "week"], as_index=False)["units"].sum()
                self.deliver(name, week, totals.assign(units=totals["units"] * random.normal(1, 0.05, len(totals))))

    def plan(self, settings=None, **plan):
        tables = {name: {"path": f"snapshots/{{snapshot}}/{name}.parquet"} for name in ("cells", "sku", "store")}
        return super().plan(**{"tables": tables} | plan)

    def cells(self, out, limits, **plan):
        status, self.said = cli("run", self.plan(**plan), "--out", self.folder / out, limits=limits)
        assert status == 0, self.said
        return released(self.folder / out, "cells").merge(self.truth.rename(columns={"units": "sold"}), how="left")


def rmse(rows, column="units"):
    return np.sqrt(((rows[column] - rows["sold"]) ** 2).mean())


SETTINGS = {
    "plain": {},
    "a factor": {"factor": 12},
    "a factor column": {"factor": "pack"},
    "an importance": {"importance": 7},
    "an importance column": {"importance": "pack"},
    "holds": {"fixed": "held"},
}


@pytest.mark.parametrize("settings", SETTINGS)
def test_square_root_gives_what_classes_do(tmp_path, settings):
    tables, given = retail(), SETTINGS[settings]
    cells = tables["cells"] = tables["cells"].sample(frac=1, random_state=0)
    cells.loc[(cells["store"] == "a") & (cells["sku"] == 100), "units"] = 0
    extra = {"pack": 1.0 + cells["sku"] % 4, "held": cells.index % 7 == 0}
    cells[[name for name in extra if name in given.values()]] = pd.DataFrame(extra).filter(given.values())
    cells["units"] /= cells["pack"] if given.get("factor") == "pack" else given.get("factor", 1)
    cap = [{"table": "cells", "where": {"store": "a", "sku": [103, 104]}, "at_most": 1e6}]
    results = both_ways(tmp_path, tables, {"cells": given}, weighting="square_root", overrides=cap)
    assert [status for status, _ in results] == [0, 0]
    assert_same_release(tmp_path, tables, tolerance=1e-5 if "column" in settings or settings == "holds" else 1e-7)


def test_cells_of_several_rows_keep_their_classes_under_square_root(tmp_path):
    tables = retail()
    tables["cells"] = pd.concat([tables["cells"].assign(size=size).eval("units = units / 2") for size in "SL"])
    assert run(tmp_path, tables, limits=SWEPT, weighting="square_root")[0] == 0
    assert not is_swept(tmp_path / "out")


def test_too_many_series_are_refused_with_a_remedy(tmp_path):
    status, said = run(tmp_path, retail(), limits=replace(SWEPT, weighed_series=50), weighting="square_root")
    assert status == 2 and "cells has more than 50 series" in said and "weighting: proportional" in said


@pytest.mark.parametrize("limits", [LARGE, SAMPLED, replace(SAMPLED, learned_classes=1200)])
def test_learned_is_as_accurate_as_with_classes_and_uses_all_history(tmp_path, limits):
    chain = Chain(tmp_path)
    unlearned = chain.cells("unlearned", limits, weighting="square_root")
    classes = chain.cells("classes", UNREPLAYED)
    swept = chain.cells("swept", limits)
    assert is_swept(tmp_path / "swept") and not is_swept(tmp_path / "classes")
    assert rmse(swept) < 1.01 * rmse(classes) and rmse(swept) < 0.97 * rmse(unlearned)
    found, by_class = (manifest(tmp_path / out)["learned"] for out in ("swept", "classes"))
    assert len(found["snapshots"]) == 7 and found["snapshots"] == by_class["snapshots"]
    assert found["tables"]["cells"]["correction"] == pytest.approx(-1 / 6, abs=0.03)
    assert manifest(tmp_path / "swept")["warnings"] == []
    assert "In cells, series of the same volume are taken to be equally accurate" in chain.said
    assert ("only some periods of each past snapshot" in chain.said) == (limits.learned_classes == 1200)


def test_explain_adds_up_with_the_correction(tmp_path):
    row = Chain(tmp_path).cells("out", LARGE).iloc[0]
    where = [f"--where={key}={row[key]}" for key in ("store", "sku", "week")]
    said = cli("explain", current(tmp_path / "out"), "cells", *where)[1].replace("−", "-")
    correction, *pulls = map(float, re.findall(r"(?:corrected|pulled) it by ([-+][\d.]+\d)", said))
    assert correction / row["units_base"] == pytest.approx(-1 / 6, abs=0.03) and len(pulls) == 2
    assert row["units_base"] + correction + sum(pulls) == pytest.approx(row["units"], rel=2e-3)


def test_quantiles_are_those_of_classes(tmp_path):
    chain, plan = Chain(tmp_path, bias=1), {"weighting": "proportional", "output": {"quantiles": LEVELS}}
    swept = chain.cells("swept", SAMPLED, **plan)
    classes = chain.cells("classes", replace(DEFAULT_LIMITS, learned_rows=900), **plan)
    assert is_swept(tmp_path / "swept")
    pd.testing.assert_frame_equal(swept[QUANTILES], classes[QUANTILES], rtol=1e-5, atol=1e-5)


def test_learned_quantiles_in_whole_units_hold_their_share(tmp_path):
    rows = Chain(tmp_path).cells("out", SAMPLED, output={"quantiles": LEVELS, "whole_units": True})
    assert is_swept(tmp_path / "out") and not (rows[["units", *QUANTILES]] % 1).any().any()
    assert 0.88 < rows["sold"].between(rows["units_p05"], rows["units_p95"]).mean() < 0.97


def test_a_backtest_sweeps_and_tuning_does_not_need_to(tmp_path):
    plan, scores = Chain(tmp_path, snapshots=5).plan(weighting="square_root"), []
    for name, limits in (("swept", replace(LARGE, classes=1000)), ("classes", DEFAULT_LIMITS)):
        assert cli("backtest", plan, "--out", tmp_path / name, limits=limits)[0] == 0
        scores.append(pd.read_parquet(tmp_path / name / "scores").query("level != 'segment'"))
    pd.testing.assert_frame_equal(*(table.reset_index(drop=True) for table in scores), rtol=1e-6)
    assert cli("tune", plan, "--out", tmp_path / "tuned", limits=LARGE)[0] == 0


class TwoTeams(Chain):
    """A second team forecasts the cells, without bias and with a third of the noise. It lacks some SKUs."""

    def __init__(self, folder, snapshots=8, lacking=(3,)):
        super().__init__(folder, snapshots)
        random = np.random.default_rng(1)
        for week in range(snapshots):
            rows = self.truth[self.truth["week"].between(monday(week), monday(week + AHEAD - 1))]
            rows = rows[~rows["sku"].isin(lacking)]
            units = rows["rate"] * random.lognormal(-0.005, 0.1, len(rows))
            self.deliver("second", week, rows[["store", "sku", "week"]].assign(units=units))

    def plan(self, settings=None, **plan):
        tables = {name: {"path": f"snapshots/{{snapshot}}/{name}.parquet"} for name in ("cells", "second")}
        return super().plan(**{"tables": tables, "unmatched": "skip"} | plan)


def test_learned_finds_the_better_of_two_merged_teams(tmp_path):
    chain = TwoTeams(tmp_path)
    unlearned = chain.cells("unlearned", LARGE, weighting="square_root")
    classes = chain.cells("classes", UNREPLAYED)
    merged = chain.cells("merged", LARGE, output={"quantiles": LEVELS})
    assert is_merged(tmp_path / "merged") and manifest(tmp_path / "merged")["warnings"] == []
    assert rmse(merged) < 1.02 * rmse(classes) and rmse(merged) < 0.9 * rmse(unlearned)
    assert 0.85 < merged["sold"].between(merged["units_p05"], merged["units_p95"]).mean() < 0.95


def test_a_bias_is_not_taken_out_of_the_quantiles_a_second_time(tmp_path):
    rows = TwoTeams(tmp_path).cells("out", LARGE, output={"quantiles": LEVELS})
    assert rows["units_p50"].sum() == pytest.approx(rows["units"].sum(), rel=0.05)


def test_a_merged_team_is_not_corrected_for_the_series_that_it_lacks(tmp_path):
    chain = TwoTeams(tmp_path, lacking=range(0, 40, 3))
    chain.cells("out", SAMPLED)
    assert abs(manifest(tmp_path / "out")["learned"]["tables"]["second"]["correction"]) < 0.03
    assert "history" not in [warning["kind"] for warning in manifest(tmp_path / "out")["warnings"]]


def test_a_backtest_of_merged_teams_gives_the_same_scores(tmp_path):
    plan, scores = TwoTeams(tmp_path, snapshots=5).plan(weighting="square_root"), []
    for name, limits in (("merged", replace(LARGE, classes=1000)), ("classes", DEFAULT_LIMITS)):
        assert cli("backtest", plan, "--out", tmp_path / name, limits=limits)[0] == 0
        scores.append(pd.read_parquet(tmp_path / name / "scores").query("level != 'segment'"))
    pd.testing.assert_frame_equal(*(table.reset_index(drop=True) for table in scores), rtol=1e-6)
