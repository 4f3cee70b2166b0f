"""What the commands of the weekly cycle cost, beside a run."""

import subprocess

import yaml

from benchmarks.harness import RECONCILE, fresh, in_turn, measure, run_plan, sample, show, variants


def compare():
    folder, out = sample(100_000_000), fresh("scenarios")
    upside = {"overrides": [{"table": "monthly_family", "where": {"family": "Audio"}, "scale": 1.1}]}
    plans = variants(folder, yaml.safe_load((folder / "plan.yaml").read_text()), {"plain": {}, "upside": upside})
    for name, plan in plans.items():
        command = [RECONCILE, "run", plan, "--out", out, "--trial", "--name", name]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    command = [RECONCILE, "compare", out, *plans, "--table", "weekly_sku", "--by", "family", "--by", "month"]
    results = in_turn(5, {"a run": lambda: run_plan(plans["plain"]), "compare": lambda: measure(*command)})
    share = results["compare"].seconds / results["a run"].seconds
    show("Two scenarios of 100 M rows, by family and month", results, f"{share:.2f} of a run.")
    fresh("scenarios")
