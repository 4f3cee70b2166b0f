"""`make bench` runs every comparison but the paper's full size. `make bench ARGS="m5 full"` runs those named."""

import sys

from benchmarks import pipelines, solvers
from benchmarks.harness import WORK

USUAL = [
    solvers.methods,
    solvers.clarabel,
    pipelines.paper,
    solvers.m5,
    pipelines.rewrite,
    pipelines.scaling,
    pipelines.layouts,
    pipelines.catalog,
    pipelines.dask,
    pipelines.tuning,
]
known = {benchmark.__name__: benchmark for benchmark in (*USUAL, pipelines.full)}
if unknown := set(sys.argv[1:]) - set(known):
    sys.exit(f"There is no benchmark {', '.join(unknown)}. Known: {', '.join(known)}.")
WORK.mkdir(exist_ok=True)
for benchmark in [known[name] for name in sys.argv[1:]] or USUAL:
    benchmark()
