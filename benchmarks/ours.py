"""Our side, as a process: `solve PROBLEM ANSWER METHOD`, or `run ...` with the duplicate check timed."""

import sys
import time

from benchmarks.harness import WORK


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


def run_timing_duplicates():
    from reconciliation.cli import main
    from reconciliation.review import counted_once

    check, record = counted_once.refuse_duplicates, WORK / "duplicates.seconds"
    record.write_text("0")

    def timed(*arguments):
        started = time.perf_counter()
        check(*arguments)
        record.write_text(str(float(record.read_text()) + time.perf_counter() - started))

    counted_once.refuse_duplicates = timed
    main()


if __name__ == "__main__":
    solve_saved(*sys.argv[2:]) if sys.argv[1] == "solve" else run_timing_duplicates()
