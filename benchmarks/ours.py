"""Our side, as a process: `PROBLEM ANSWER METHOD`."""

import sys
import time


def solve_saved(problem, answer, method):
    import numpy as np
    import scipy.sparse as sp

    from reconciliation import solve

    saved, matrix = dict(np.load(f"{problem}.npz")), sp.load_npz(f"{problem}.A.npz")
    started = time.perf_counter()
    found = solve(saved["base"], matrix, saved["weights"], method, max_iterations=20_000)
    np.savez(
        answer, y=found.y, seconds=time.perf_counter() - started, status=f"{found.status}, {found.iterations:,} steps"
    )


if __name__ == "__main__":
    solve_saved(*sys.argv[1:])
