"""General QP solvers on a saved problem: qp.py PROBLEM ANSWER clarabel|osqp plain|scaled

`scaled` solves for the change in variables scaled by √w, with rows of unit length.
"""

import sys
import time

import numpy as np
import scipy.sparse as sp

problem, answer, solver, form = sys.argv[1:]
saved, matrix = np.load(f"{problem}.npz"), sp.load_npz(f"{problem}.A.npz")
base, weights = saved["base"], saved["weights"]
started, (height, size) = time.perf_counter(), matrix.shape
if form == "scaled":
    scale, shift, hessian, linear = 1 / np.sqrt(weights), base, sp.identity(size, format="csc"), np.zeros(size)
    matrix = sp.diags(1 / np.sqrt(matrix.power(2) @ scale**2)) @ matrix
else:
    scale, shift, hessian, linear = np.ones(size), np.zeros(size), sp.diags(weights, format="csc"), -weights * base
rows = sp.csc_matrix(sp.vstack([matrix @ sp.diags(scale), -sp.identity(size)]))
limits = np.concatenate([-(matrix @ shift), shift / scale])
if solver == "clarabel":
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 2, "qdldl"
    cones = [clarabel.ZeroConeT(height), clarabel.NonnegativeConeT(size)]
    found = clarabel.DefaultSolver(hessian, linear, rows, limits, cones, settings).solve()
    status = str(found.status)
else:
    import osqp

    lower, model = np.concatenate([limits[:height], np.full(size, -np.inf)]), osqp.OSQP()
    model.setup(
        hessian, linear, rows, lower, limits, eps_abs=1e-7, eps_rel=3e-8, max_iter=20_000, polishing=True, verbose=False
    )
    found = model.solve()
    status = found.info.status
np.savez(answer, y=shift + scale * np.array(found.x), seconds=time.perf_counter() - started, status=status)
