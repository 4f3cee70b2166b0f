"""Solver against solver, on the same arrays. The time is that of the call, set-up and ordering included."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import scipy.sparse as sp

from benchmarks.charts import note_speed
from benchmarks.harness import WORK, fresh, manifest_of, measure, median_of, peer, run_plan, sample, show
from reconciliation import load_constraints, reconcile_series

PROBLEM, ANSWER = WORK / "problem", WORK / "answer.npz"
OURS = (sys.executable, "-m", "benchmarks.ours")
M5_LEVELS = [
    [], ["state"], ["state", "store"], ["cat"], ["cat", "dept"], ["state", "cat"], ["state", "cat", "dept"],
    ["state", "store", "cat"], ["state", "store", "cat", "dept"], ["cat", "dept", "item"],
    ["state", "cat", "dept", "item"], ["state", "store", "cat", "dept", "item"],
]  # fmt: skip


def save_problem(plan):
    """Run a plan, and save its problem as arrays."""
    whole_run = run_plan(plan)
    constraints, manifest = load_constraints(WORK / "out"), manifest_of(WORK / "out")
    folder = WORK / "out/releases" / manifest["id"] / "tables"
    bases = [pd.read_parquet(folder / name)["units_base"].to_numpy(float) for name in constraints.tables]
    base = np.concatenate(bases)
    importance = np.repeat(
        [table["importance"] for table in manifest["plan"]["tables"].values()], list(map(len, bases))
    )
    weights = importance / ((abs(base) + 1) ** 2 if manifest["plan"]["weighting"] == "relative" else 1)
    np.savez(f"{PROBLEM}.npz", base=base, weights=weights)
    sp.save_npz(f"{PROBLEM}.A.npz", matrix := constraints.matrix(), compressed=False)
    clipped = sum(table["at_bound"] for table in manifest["tables"].values()) / len(base)
    return whole_run, f"{len(base):,} rows, {matrix.shape[0]:,} constraints, {clipped:.1%} of rows clipped to zero"


def solved_by(command, *options):
    """The figures are computed here, alike for every side."""
    result = measure(*command, PROBLEM, ANSWER, *options)
    if not result.note:
        answer, problem = dict(np.load(ANSWER)), dict(np.load(f"{PROBLEM}.npz"))
        y, change = answer["y"], answer["y"] - problem["base"]
        result.seconds = float(answer["seconds"])
        result.note = f"{answer['status']}; ‖y−ŷ‖/‖y‖ {np.linalg.norm(change) / np.linalg.norm(y):.4f}"
        result.figures = {
            "objective": (problem["weights"] * change**2).sum() / 2,
            "residual_norm": np.linalg.norm(sp.load_npz(f"{PROBLEM}.A.npz") @ y),
            "negative_norm": np.linalg.norm(np.minimum(y, 0)),
        }
    return result


def in_both_forms(solver):
    return {f"{solver}, {form}": solved_by(peer("qp.py"), solver, form) for form in ("plain", "scaled")}


def fastest(results):
    return min(results.values(), key=lambda result: result.seconds)


def methods():
    """The paper's first table, on our data."""
    _, size = save_problem(sample(106_408) / "plan.yaml")
    results = {method: solved_by(OURS, method) for method in ("newton", "lsqr", "projections", "dykstra", "admm")}
    show(f"Five methods and two peers: {size}", results | in_both_forms("clarabel") | in_both_forms("osqp"))


def clarabel():
    _, size = save_problem(sample(1_000_000) / "plan.yaml")
    ours, theirs = median_of(5, lambda: solved_by(OURS, "newton")), in_both_forms("clarabel")
    best = fastest(theirs)
    show(f"Clarabel: {size}", {"newton": ours, **theirs}, f"{best.seconds / ours.seconds:.0f}× faster than its best.")
    note_speed("clarabel", "Solving\n1 M rows", ours, "Clarabel", best)


def write_m5_shape():
    """M5's hierarchy with made-up forecasts: the twelve tables, and the summing matrix in the same order."""
    random, folder = np.random.default_rng(0), fresh("m5")
    departments = {"F1": 216, "F2": 398, "F3": 823, "B1": 416, "B2": 149, "H1": 532, "H2": 515}
    items = pd.DataFrame(
        [(name[0], name, f"{name}_{n:03}") for name, count in departments.items() for n in range(count)],
        columns=["cat", "dept", "item"],
    )
    stores = pd.DataFrame(
        [(state, f"{state}_{n}") for state, count in (("CA", 4), ("TX", 3), ("WI", 3)) for n in range(count)],
        columns=["state", "store"],
    )
    series, dates = stores.merge(items, how="cross").assign(all=0), pd.date_range("2016-05-23", periods=28).date
    rates = np.tile(random.lognormal(-0.7, 1.2, len(items)), len(stores)) * random.lognormal(0, 0.6, len(series))
    truth, blocks, plan = (
        rates[:, None] * (1 + 0.2 * np.sin(np.arange(28) * 2 * np.pi / 7)),
        [],
        "weighting: absolute\ntables:\n",
    )
    folder.mkdir(parents=True)
    for number, level in enumerate(M5_LEVELS):
        groups = series.groupby(["all", *level])
        blocks.append(
            sp.csr_array((np.ones(len(series)), (groups.ngroup() if number < 11 else series.index, series.index)))
        )
        keys = groups.size().reset_index()[level] if number < 11 else series[level]
        units = blocks[-1] @ truth * random.lognormal(0, 0.03 + 0.025 * number, (len(keys), 28))
        table = keys.loc[keys.index.repeat(28)].assign(date=np.tile(dates, len(keys)), units=units.ravel())
        table.to_parquet(folder / f"{number}.parquet", index=False)
        plan += f"  level{number + 1}: {{path: {number}.parquet}}\n"
    (folder / "plan.yaml").write_text(plan)
    sp.save_npz(f"{PROBLEM}.S.npz", sp.vstack(blocks, format="csr"))
    return folder / "plan.yaml"


def m5():
    whole_run, size = save_problem(write_m5_shape())
    ours = median_of(5, lambda: solved_by(OURS, "newton"))
    theirs = {f"MinTraceSparse, {form}": solved_by(peer("mintrace.py"), form) for form in ("qp", "heuristic")}
    ratio = theirs["MinTraceSparse, qp"].seconds / ours.seconds
    show(
        f"M5's shape: {size}",
        {"newton": ours, "all five stages": whole_run, **theirs},
        f"{ratio:.0f}× faster than qp.",
    )
    note_speed("m5", "Solving\nM5's shape", ours, "hierarchicalforecast", theirs["MinTraceSparse, qp"])


def series():
    """No timing: `reconcile_series` must give what hierarchicalforecast's exact methods give."""
    (folder := fresh("series")).mkdir()
    subprocess.run([*peer("series.py"), folder], check=True, env=os.environ | {"PYTHONWARNINGS": "ignore"})
    forecasts, summing = (pd.read_parquet(folder / f"{name}.parquet") for name in ("forecasts", "summing"))
    print(f"\n## hierarchicalforecast's results: {len(summing)} series, {len(forecasts)} rows, 2 models\n")
    for weighting in ("absolute", "bottom_up"):
        ours = reconcile_series(forecasts, summing, weighting).set_index(["unique_id", "ds"])
        theirs = pd.read_parquet(folder / f"{weighting}.parquet").set_index(["unique_id", "ds"])
        apart = abs(ours - theirs).to_numpy().max() / theirs.to_numpy().max()
        # The peer's interior-point method stops short of the bounds, so the objective tells who is nearer the optimum.
        base = forecasts.set_index(["unique_id", "ds"])
        excess = ((theirs - base) ** 2).sum().sum() / ((ours - base) ** 2).sum().sum() - 1
        print(f"`{weighting}`: {apart:.1e} of the largest value apart. The peer's objective is {excess:.1e} higher.")
        if not -1e-12 < excess < 1e-6:
            sys.exit("They differ.")
