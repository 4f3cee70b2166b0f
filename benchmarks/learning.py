"""What `weighting: learned` costs at 20 million rows, with twelve past snapshots."""

import shutil

import yaml

from benchmarks.harness import RECONCILE, cached, fresh, in_turn, measure, sample, show


def plans():
    folder = sample(20_000_000, "--snapshots", 13)
    plain = yaml.safe_load((folder / "plan.yaml").read_text()) | {"actuals": {"path": "actuals"}}
    tables = {name: {"path": table["path"]} for name, table in plain["tables"].items()}
    learned = plain | {"weighting": "learned", "tables": tables}
    contents = {
        "plain": plain,
        "bare": {key: value for key, value in plain.items() if key != "actuals"},
        "learned": learned,
        "quantiles": learned | {"output": {"quantiles": [0.05, 0.25, 0.5, 0.75, 0.95]}},
    }
    for name, content in contents.items():
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
    return {name: cached(folder) / f"{name}.yaml" for name in contents}


def learning():
    files, out = plans(), fresh("out")

    def run(plan, forgotten=lambda snapshots: []):
        """All that stays of the last run is what it learned. The sample's actuals are not filed by date."""
        for path in [out / "releases", *out.glob("runs/2*"), *forgotten(sorted(out.glob("runs/learned/[2a]*")))]:
            shutil.rmtree(path, ignore_errors=True)
        (out / "latest.json").unlink(missing_ok=True)
        return measure(RECONCILE, "run", files[plan], "--out", out)

    sides = {
        "plain": lambda: run("plain"),
        "plain, without actuals": lambda: run("bare"),
        "learned, from nothing": lambda: run("learned", lambda snapshots: snapshots),
        "learned, with last week's snapshot and all actuals new": lambda: run(
            "learned", lambda snapshots: snapshots[-2:]
        ),
        "learned, with all twelve known": lambda: run("learned"),
    }
    results = in_turn(3, sides)
    run("quantiles")  # which samples the past snapshots' rows
    results |= in_turn(3, {"the same with five quantiles": lambda: run("quantiles")})
    for result in results.values():
        result.note = f"{result.seconds / results['plain'].seconds:.2f}× the plain run"
    show("20 M rows", results)
