"""Crossed tables, in which no two cells are alike in all ties."""

from dataclasses import replace

from benchmarks import crossed_inputs
from benchmarks.charts import note_speed
from benchmarks.harness import RECONCILE, cached, fresh, in_turn, measure, median_of, run_plan, sample, show
from benchmarks.solvers import SOLVE_COMMAND, fastest, in_both_forms, save_problem, solved_by

_HUNDRED_MILLION = 1000, 4000, 52  # stores, SKUs and weeks


def _runs(folders, times):
    return in_turn(
        times, {name: lambda folder=folder: run_plan(cached(folder) / "plan.yaml") for name, folder in folders.items()}
    )


def crossed():
    large = {
        "the sample, 6.5 M rows": sample(6_500_000),
        "250 × 1,000 × 26": crossed_inputs.grid(250, 1000, 26),
        "2,500 × 2,500": crossed_inputs.grid(2500, 2500),
        "2,000 stores with 100 of 20,000 SKUs": crossed_inputs.assortments(2000, 100, 20_000),
        "79 × 316 × 26": crossed_inputs.grid(79, 316, 26),
    }
    plain, cube, *_, tenth = (results := _runs(large, 3)).values()
    for result in results.values():
        result.note = f"{result.seconds / plain.seconds:.1f}× the sample, {result.note}"
    slower, memory = cube.seconds / tenth.seconds, cube.peak_mib / tenth.peak_mib
    tenfold = f"Ten times the cells take {slower:.1f}× the time and {memory:.1f}× the memory."
    show("Crossed tables, files to files", results, tenfold)


def _retail_run(plan, *shape):
    return lambda: run_plan(cached(crossed_inputs.retail(*shape)) / f"{plan}.yaml")


def _against_the_first(title, times, attempts):
    first, *others = (results := in_turn(times, attempts)).values()
    for result in others:
        result.note = f"{result.seconds / first.seconds:.1f}× the first, {result.note}"
    show(title, results)


def _conflict(folder):
    """It ends with a refusal, which is what is timed."""
    result = measure(RECONCILE, "run", cached(folder) / "conflict.yaml", "--out", fresh("out"))
    return replace(result, note="refused" if result.note else "FAILED")


def retail():
    for rows, shape in ((10_400_000, (200, 4000, 26)), (104_000_000, _HUNDRED_MILLION)):
        attempts = {"the sample": lambda rows=rows: run_plan(cached(sample(rows)) / "plan.yaml")}
        _against_the_first(f"A retailer's shape, {rows:,} rows", 3, attempts | {"cells": _retail_run("plan", *shape)})
    variants = {
        "plain": _retail_run("plan", *_HUNDRED_MILLION),
        "with a revenue tie": _retail_run("revenue", *_HUNDRED_MILLION),
        "in whole units": _retail_run("whole", *_HUNDRED_MILLION),
        "shuffled": _retail_run("plan", *_HUNDRED_MILLION, True),
    }
    _against_the_first("The same in other forms", 3, variants)
    small = 100, 1500, 26
    attempts = {
        "feasible": _retail_run("plan", *small),
        "in conflict": lambda: _conflict(crossed_inputs.retail(*small)),
    }
    _against_the_first("2 million cells, and the same with both sets of totals held", 3, attempts)


def merged():
    folder = crossed_inputs.two_teams(*_HUNDRED_MILLION)
    cached(crossed_inputs.retail(*_HUNDRED_MILLION))
    attempts = {"the sample, 200 M rows": lambda: run_plan(cached(sample(200_000_000)) / "plan.yaml")}
    forms = {"same": "two teams", "shuffled": "one shuffled", "fewer": "one lacks 5%", "totals": "with crossed totals"}
    for form, name in forms.items():
        attempts[name] = lambda form=form: run_plan(cached(folder) / f"{form}.yaml")
    _against_the_first("Two teams at one grain, 104 million rows each", 3, attempts)


def billion():
    """It needs 30 GB of disk."""
    attempts = {
        "104 million": _retail_run("plan", *_HUNDRED_MILLION),
        "a billion": _retail_run("plan", 2000, 20_000, 52),
    }
    _against_the_first("A retailer's shape at a billion rows", 1, attempts)
    fresh("out")


def cube():
    _, size = save_problem(crossed_inputs.grid(40, 160, 26) / "plan.yaml")
    ours, osqp = median_of(5, lambda: solved_by(SOLVE_COMMAND, "newton")), in_both_forms("osqp")
    theirs = in_both_forms("clarabel") | osqp
    ratio = fastest(theirs).seconds / ours.seconds
    show(f"40 × 160 × 26: {size}", {"newton": ours, **theirs}, f"{ratio:.0f}× faster than the fastest.")
    note_speed("cube", "Solving 178,000\ncrossed rows", ours, "OSQP", fastest(osqp))
