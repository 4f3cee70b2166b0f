"""Our first stage alone, as a process that notes how long its call took: PLAN OUT SECONDS"""

import sys
import time
from pathlib import Path

from reconciliation.cli.process import tune_process

tune_process(["pull"])

from reconciliation.pipeline import runs, stages  # noqa: E402
from reconciliation.plan import load_plan  # noqa: E402

plan, out, seconds = sys.argv[1:]
run = runs.open_run(load_plan(plan), out, None)
started = time.perf_counter()
stages.pull_tables(run, None)
Path(seconds).write_text(str(time.perf_counter() - started))
