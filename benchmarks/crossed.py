"""Crossed tables, in which every cell is a class of its own."""

from benchmarks import crossed_inputs
from benchmarks.charts import note_speed
from benchmarks.harness import cached, in_turn, median_of, run_plan, sample, show
from benchmarks.solvers import SOLVE_COMMAND, fastest, in_both_forms, save_problem, solved_by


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


def cube():
    _, size = save_problem(crossed_inputs.grid(40, 160, 26) / "plan.yaml")
    ours, osqp = median_of(5, lambda: solved_by(SOLVE_COMMAND, "newton")), in_both_forms("osqp")
    theirs = in_both_forms("clarabel") | osqp
    ratio = fastest(theirs).seconds / ours.seconds
    show(f"40 × 160 × 26: {size}", {"newton": ours, **theirs}, f"{ratio:.0f}× faster than the fastest.")
    note_speed("cube", "Solving 178,000\ncrossed rows", ours, "OSQP", fastest(osqp))
