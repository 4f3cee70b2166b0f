"""`make bench` runs every comparison but `full` and `billion`. `make bench ARGS="m5 full"` runs those named."""

import compileall
import sys

from benchmarks import crossed, cycle, learning, passes, pipelines, planning, readers, rules, s3, solvers
from benchmarks.harness import HERE, WORK

USUAL = [
    solvers.methods,
    solvers.clarabel,
    pipelines.paper,
    solvers.m5,
    solvers.series,
    crossed.cube,
    crossed.crossed,
    crossed.retail,
    crossed.merged,
    pipelines.rewrite,
    pipelines.teams,
    planning.planning,
    rules.rules,
    rules.balance,
    rules.denton,
    cycle.compare,
    learning.learning,
    pipelines.startup,
    pipelines.scaling,
    pipelines.tables,
    pipelines.layouts,
    pipelines.catalog,
    readers.workbook,
    readers.csv,
    passes.passes,
    pipelines.tuning,
    s3.s3,
]
known = {benchmark.__name__: benchmark for benchmark in (*USUAL, pipelines.full, crossed.billion)}
if unknown := set(sys.argv[1:]) - set(known):
    sys.exit(f"There is no benchmark {', '.join(unknown)}. Known: {', '.join(known)}.")
WORK.mkdir(exist_ok=True)
compileall.compile_dir(HERE.parent / "reconciliation", quiet=1)  # as an installed package is
for benchmark in [known[name] for name in sys.argv[1:]] or USUAL:
    benchmark()
