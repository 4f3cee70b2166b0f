"""Helpers that many tests share."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import clarabel
import numpy as np
import pandas as pd
import scipy.sparse as sp
import yaml
from scipy.optimize import nnls

from reconciliation.cli import app
from reconciliation.limits import DEFAULT_LIMITS, Limits

# A few thousand rows then behave like billions: many parts, many batches, and spilling.
SMALL = Limits(batch_rows=256, part_rows=700, uncached_rows=300, held_hashes=500, fine_bins=10)


def cli(*args, limits=DEFAULT_LIMITS):
    """Run `reconcile` in this process, and return its exit status and all that it printed."""
    printed = io.StringIO()
    with redirect_stdout(printed), redirect_stderr(printed):
        try:
            app([str(arg) for arg in args], prog_name="reconcile", limits=limits)
        except SystemExit as stop:
            return stop.code or 0, printed.getvalue()
    raise AssertionError("the command did not exit")


def write_plan(folder, tables, settings=None, **plan):
    """Write tables (CSV text, or DataFrames as Parquet) and a plan. `settings` go by table."""
    folder.mkdir(parents=True, exist_ok=True)
    files = {}
    for name, table in tables.items():
        path = folder / (f"{name}.csv" if isinstance(table, str) else f"{name}.parquet")
        path.write_text(table) if isinstance(table, str) else table.to_parquet(path)
        files[name] = {"path": path.name, **(settings or {}).get(name, {})}
    (folder / "plan.yaml").write_text(yaml.safe_dump({"tables": files, **plan}, sort_keys=False))
    return folder / "plan.yaml"


def run(folder, tables, settings=None, limits=DEFAULT_LIMITS, **plan):
    return cli("run", write_plan(folder, tables, settings, **plan), "--out", folder / "out", limits=limits)


def current(out):
    return Path(out, json.loads(Path(out, "latest.json").read_text())["release"])


def manifest(out):
    return json.loads((current(out) / "manifest.json").read_text())


def released(out, table):
    parts = sorted((current(out) / "tables" / table).glob("*.parquet"))
    return pd.concat(map(pd.read_parquet, parts), ignore_index=True)


def reference(base, matrix, weights, b=None, lower=0.0, upper=np.inf, caps=None, by_nnls=False):
    """The optimum by Clarabel, a solver that shares no code with ours. `caps` are G and h, for G y ≤ h.

    It can take a row that ends just off its bound for one on it. `by_nnls` is slower, and does not.
    """
    size, root = len(base), 1 / np.sqrt(weights)
    lower, upper = np.broadcast_to(lower, size), np.broadcast_to(upper, size)
    below, above, unit = np.isfinite(lower), np.isfinite(upper), sp.eye_array(size, format="csr")
    rows = sp.vstack([sp.csr_array(matrix) @ sp.diags_array(root), -unit[below], unit[above]], format="csc")
    limits = [(0 if b is None else b) - matrix @ base, ((base - lower) / root)[below], ((upper - base) / root)[above]]
    if caps is not None:
        rows = sp.vstack([rows, sp.csr_array(caps[0] * root)], format="csc")
        limits.append(caps[1] - caps[0] @ base)
    lengths = np.maximum(np.sqrt(rows.power(2).sum(axis=1)), 1e-3)
    rows, limits = sp.csc_array(sp.diags_array(1 / lengths) @ rows), np.concatenate(limits) / lengths
    cones = [clarabel.ZeroConeT(matrix.shape[0]), clarabel.NonnegativeConeT(rows.shape[0] - matrix.shape[0])]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_infeas_abs = settings.tol_infeas_rel = 1e-20  # or a huge objective passes for a conflict
    for tolerance in (1e-14, 1e-13, 1e-12, 1e-11, 1e-10):  # the tightest that it can reach
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        solution = clarabel.DefaultSolver(
            sp.csc_matrix(unit), np.zeros(size), sp.csc_matrix(rows), limits, cones, settings
        ).solve()
        if str(solution.status) == "Solved" and not by_nnls:
            # An interior point stops short of its bounds. Hold those that bind, and project exactly.
            step = _on_bounds(rows, limits, matrix.shape[0], np.array(solution.z) > np.array(solution.s))
            if step is not None:
                return base + root * step
    binding = _binding(rows.toarray(), limits / np.linalg.norm(solution.x), matrix.shape[0])
    step = _on_bounds(rows, limits, matrix.shape[0], binding)
    assert step is not None, f"the reference solver ended as {solution.status}"
    return base + root * step


def _on_bounds(rows, limits, equalities, binding):
    """The least step that meets the equalities and the binding rows exactly, or None if it breaks any row."""
    binding[:equalities] = True
    step = np.linalg.lstsq(rows[binding].toarray(), limits[binding])[0]
    excess = rows @ step - limits
    return step if np.where(binding, abs(excess), excess).max(initial=0) <= 1e-9 * (1 + np.linalg.norm(step)) else None


def _binding(rows, limits, equalities):
    """Where Clarabel fails: the rows that bind the least x with rows x ≤ limits, by Lawson and Hanson's method."""
    stacked = -np.column_stack([rows, limits])
    stacked, last = np.vstack([stacked, -stacked[:equalities]]).T, np.eye(rows.shape[1] + 1)[-1]
    return nnls(stacked, last, maxiter=100 * stacked.shape[1])[0][: len(rows)] > 0
