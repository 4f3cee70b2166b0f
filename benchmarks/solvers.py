"""Times solver against solver, on the same arrays. The time is that of the call, set-up and ordering included."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import scipy.sparse as sp

from benchmarks.charts import note_speed
from benchmarks.harness import WORK, fresh, manifest_of, measure, median_of, peer, run_plan, sample, show
from reconciliation import load_constraints, reconcile_series

PROBLEM = WORK / "problem"
ANSWER = WORK / "answer.npz"
SOLVE_COMMAND = (sys.executable, "-m", "benchmarks.ours")
M5_LEVELS = [
    [], ["state"], ["state", "store"], ["cat"], ["cat", "dept"], ["state", "cat"], ["state", "cat", "dept"],
    ["state", "store", "cat"], ["state", "store", "cat", "dept"], ["cat", "dept", "item"],
    ["state", "cat", "dept", "item"], ["state", "store", "cat", "dept", "item"],
]  # fmt: skip
M5_DEPARTMENTS = {"F1": 216, "F2": 398, "F3": 823, "B1": 416, "B2": 149, "H1": 532, "H2": 515}  # and their items
M5_STORES = {"CA": 4, "TX": 3, "WI": 3}  # by state
M5_DAYS = 28


def save_problem(plan):
    """Run a plan, and save its problem as arrays."""
    whole_run = run_plan(plan)
    constraints = load_constraints(WORK / "out")
    manifest = manifest_of(WORK / "out")
    folder = WORK / "out/releases" / manifest["id"] / "tables"
    bases = [pd.read_parquet(folder / name)["units_base"].to_numpy(float) for name in constraints.tables]
    base = np.concatenate(bases)
    importance = np.repeat(
        [table["importance"] for table in manifest["plan"]["tables"].values()], list(map(len, bases))
    )
    weights = importance / ((abs(base) + 1) ** 2 if manifest["plan"]["weighting"] == "relative" else 1)
    np.savez(f"{PROBLEM}.npz", base=base, weights=weights)
    matrix = constraints.matrix()
    sp.save_npz(f"{PROBLEM}.A.npz", matrix, compressed=False)
    clipped = sum(table["at_bound"] for table in manifest["tables"].values()) / len(base)
    return whole_run, f"{len(base):,} rows, {matrix.shape[0]:,} constraints, {clipped:.1%} of rows clipped to zero"


def solved_by(command, *options):
    """Run a solver on the saved problem. The figures are computed here, alike for every solver."""
    result = measure(*command, PROBLEM, ANSWER, *options)
    if not result.note:
        answer = dict(np.load(ANSWER))
        problem = dict(np.load(f"{PROBLEM}.npz"))
        y = answer["y"]
        change = answer["y"] - problem["base"]
        result.seconds = float(answer["seconds"])
        result.note = f"{answer['status']}; ‖y−ŷ‖/‖y‖ {np.linalg.norm(change) / np.linalg.norm(y):.4f}"
        result.figures = {
            "objective": (problem["weights"] * change**2).sum() / 2,
            "residual_norm": np.linalg.norm(sp.load_npz(f"{PROBLEM}.A.npz") @ y),
            "negative_norm": np.linalg.norm(np.minimum(y, 0)),
        }
    return result


def in_both_forms(solver):
    """Run a peer on the problem as it is, and on the scaled one."""
    return {f"{solver}, {form}": solved_by(peer("qp.py"), solver, form) for form in ("plain", "scaled")}


def fastest(results):
    return min(results.values(), key=lambda result: result.seconds)


def methods():
    """Reproduce the paper's first table, on the sample."""
    _, size = save_problem(sample(106_408) / "plan.yaml")
    results = {
        method: solved_by(SOLVE_COMMAND, method) for method in ("newton", "lsqr", "projections", "dykstra", "admm")
    }
    show(f"Five methods and two peers: {size}", results | in_both_forms("clarabel") | in_both_forms("osqp"))


def clarabel():
    """Time Newton's method against Clarabel, on a million rows."""
    _, size = save_problem(sample(1_000_000) / "plan.yaml")
    newton = median_of(5, lambda: solved_by(SOLVE_COMMAND, "newton"))
    peers = in_both_forms("clarabel")
    best = fastest(peers)
    show(
        f"Clarabel: {size}", {"newton": newton, **peers}, f"{best.seconds / newton.seconds:.0f}× faster than its best."
    )
    note_speed("clarabel", "Solving\n1 M rows", newton, "Clarabel", best)


def m5_series(random):
    """Return M5's bottom series, and a made-up true demand for each of them and each day."""
    items = []
    for department, count in M5_DEPARTMENTS.items():
        items += [(department[0], department, f"{department}_{number:03}") for number in range(count)]
    stores = []
    for state, count in M5_STORES.items():
        stores += [(state, f"{state}_{number}") for number in range(count)]
    item_labels = pd.DataFrame(items, columns=["cat", "dept", "item"])
    series = pd.DataFrame(stores, columns=["state", "store"]).merge(item_labels, how="cross").assign(all=0)
    rates = np.tile(random.lognormal(-0.7, 1.2, len(items)), len(stores)) * random.lognormal(0, 0.6, len(series))
    weekly_swing = 1 + 0.2 * np.sin(np.arange(M5_DAYS) * 2 * np.pi / 7)
    return series, rates[:, None] * weekly_swing


def write_m5_shape():
    """Write M5's twelve tables with made-up forecasts, and the summing matrix in the same order. Return the plan."""
    random = np.random.default_rng(0)
    series, truth = m5_series(random)
    dates = pd.date_range("2016-05-23", periods=M5_DAYS).date
    folder = fresh("m5")
    folder.mkdir(parents=True)
    blocks = []
    plan = "weighting: absolute\ntables:\n"
    for number, level in enumerate(M5_LEVELS):
        if level == M5_LEVELS[-1]:  # the bottom series keep their order
            keys = series[level]
            row_of_series = series.index
        else:
            groups = series.groupby(["all", *level])
            keys = groups.size().reset_index()[level]
            row_of_series = groups.ngroup()
        summing = sp.csr_array((np.ones(len(series)), (row_of_series, series.index)))
        blocks.append(summing)
        units = summing @ truth * random.lognormal(0, 0.03 + 0.025 * number, (len(keys), M5_DAYS))
        table = keys.loc[keys.index.repeat(M5_DAYS)].assign(date=np.tile(dates, len(keys)), units=units.ravel())
        table.to_parquet(folder / f"{number}.parquet", index=False)
        plan += f"  level{number + 1}: {{path: {number}.parquet}}\n"
    (folder / "plan.yaml").write_text(plan)
    sp.save_npz(f"{PROBLEM}.S.npz", sp.vstack(blocks, format="csr"))
    return folder / "plan.yaml"


def m5():
    """Time Newton's method against hierarchicalforecast, on M5's hierarchy."""
    whole_run, size = save_problem(write_m5_shape())
    newton = median_of(5, lambda: solved_by(SOLVE_COMMAND, "newton"))
    peers = {f"MinTraceSparse, {form}": solved_by(peer("mintrace.py"), form) for form in ("qp", "heuristic")}
    ratio = peers["MinTraceSparse, qp"].seconds / newton.seconds
    show(
        f"M5's shape: {size}",
        {"newton": newton, "all five stages": whole_run, **peers},
        f"{ratio:.0f}× faster than qp.",
    )
    note_speed("m5", "Solving\nM5's shape", newton, "hierarchicalforecast", peers["MinTraceSparse, qp"])


def series():
    """Check, without timing, that `reconcile_series` gives what hierarchicalforecast's exact methods give."""
    folder = fresh("series")
    folder.mkdir()
    subprocess.run([*peer("series.py"), folder], check=True, env=os.environ | {"PYTHONWARNINGS": "ignore"})
    forecasts, summing = (pd.read_parquet(folder / f"{name}.parquet") for name in ("forecasts", "summing"))
    print(f"\n## hierarchicalforecast's results: {len(summing)} series, {len(forecasts)} rows, 2 models\n")
    for weighting in ("absolute", "bottom_up"):
        reconciled = reconcile_series(forecasts, summing, weighting).set_index(["unique_id", "ds"])
        by_peer = pd.read_parquet(folder / f"{weighting}.parquet").set_index(["unique_id", "ds"])
        apart = abs(reconciled - by_peer).to_numpy().max() / by_peer.to_numpy().max()
        # The peer's interior-point method stops short of the bounds, so the objective tells who is nearer the optimum.
        base = forecasts.set_index(["unique_id", "ds"])
        excess = ((by_peer - base) ** 2).sum().sum() / ((reconciled - base) ** 2).sum().sum() - 1
        print(f"`{weighting}`: {apart:.1e} of the largest value apart. The peer's objective is {excess:.1e} higher.")
        if not -1e-12 < excess < 1e-6:
            sys.exit("They differ.")
