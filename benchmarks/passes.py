"""Where a run's processor time goes, pass by pass, and what each pass sends back to its caller."""

import pickle
import threading
import time
from collections import Counter, defaultdict
from dataclasses import replace
from unittest.mock import patch

from benchmarks.harness import cached, fresh, sample
from reconciliation.compute.workers import Workers
from reconciliation.data import scanner, summary
from reconciliation.model import rows
from reconciliation.output.splicing import Splicer
from reconciliation.output.validation import reading_back
from reconciliation.pipeline import preparing, runs, stages, writing
from reconciliation.plan import load_plan
from reconciliation.review import outcome
from reconciliation.review.alternative_search import AlternativeFinder
from reconciliation.review.label_samples import LabelSampler
from reconciliation.review.sibling_search import SiblingFinder
from reconciliation.solvers.passes import refine
from reconciliation.sources.parts import Part

SHARES = ("reading", "classes", "kernel", "writing", "review")


class Profile:
    def __init__(self):
        self.seconds, self.sent, self.parts = defaultdict(Counter), Counter(), Counter()
        self._thread, self._lock = threading.local(), threading.Lock()

    def timed(self, share, function):
        def call(*arguments, **options):
            started = time.thread_time()
            try:
                return function(*arguments, **options)
            finally:
                with self._lock:
                    self.seconds[getattr(self._thread, "name", None)][share] += time.thread_time() - started

        return call

    def timed_steps(self, share, generator):
        return lambda *arguments: iter(self.timed(share, generator(*arguments).__next__), None)

    def timed_gatherer(self, kind):
        methods = ("add_batch", "add_part", "result")
        return patch.multiple(kind, **{name: self.timed("review", getattr(kind, name)) for name in methods})

    def as_pass(self, name, function):
        def call(*arguments):
            outer, self._thread.name = getattr(self._thread, "name", None), name
            with self._lock:
                self.parts[name] += 1
            try:
                return self.timed("all", function)(*arguments)
            finally:
                self._thread.name = outer

        return call

    def watched(self, one):
        name = one.label.partition(" ")[0] + one.label.partition(",")[2]

        def merge(item, result):
            self.sent[name] += len(pickle.dumps(result))
            one.merge(item, result)

        return replace(one, kernel=self.as_pass(name, one.kernel), merge=merge)


def passes():
    profile, plain_run = Profile(), Workers.run
    run = runs.open_run(load_plan(cached(sample(200_000_000)) / "plan.yaml"), fresh("out"), None)
    started = time.process_time()
    with (
        patch.object(Workers, "run", lambda self, *given: plain_run(self, *map(profile.watched, given))),
        patch.object(Part, "batches", profile.timed_steps("reading", Part.batches)),
        patch.object(scanner, "distinct_rows", profile.timed("classes", scanner.distinct_rows)),
        patch.object(summary, "add_coarse", profile.timed("kernel", summary.add_coarse)),
        patch.object(refine, "add_fine", profile.timed("kernel", refine.add_fine)),
        patch.object(rows, "fill_values", profile.timed("kernel", rows.fill_values)),
        patch.object(reading_back, "tally_rows", profile.timed("kernel", reading_back.tally_rows)),
        profile.timed_gatherer(LabelSampler),
        profile.timed_gatherer(AlternativeFinder),
        profile.timed_gatherer(SiblingFinder),
        patch.object(preparing, "review_problem", profile.timed_steps("review", preparing.review_problem)),
        patch.object(outcome, "check_collapsed", profile.timed_steps("review", outcome.check_collapsed)),
        patch.object(Splicer, "_append", profile.timed("writing", Splicer._append)),
        patch.object(writing, "tally_part", profile.as_pass("Validating", writing.tally_part)),
    ):
        stages.run_all(run)
    whole = time.process_time() - started
    review = sum(seconds["review"] for seconds in profile.seconds.values())
    profile.seconds["Writing"]["all"] -= profile.seconds["Validating"]["all"]  # one task does both
    lines = [["pass", "parts", "all", *SHARES, "the rest", "MB sent back"], ["---", *["---:"] * 9]]
    for name, parts in profile.parts.items():
        own = profile.seconds[name]
        figures = [own["all"], *(own[share] for share in SHARES), own["all"] - sum(own[share] for share in SHARES)]
        lines.append([name, str(parts), *(f"{figure:.1f}" for figure in figures), f"{profile.sent[name] / 1e6:.1f}"])
    outside = whole - sum(profile.seconds[name]["all"] for name in profile.parts)
    print(
        "\n## Processor seconds by pass, on 200 million rows\n", *(f"| {' | '.join(row)} |" for row in lines), sep="\n"
    )
    print(f"\n{outside:.1f} s more go on merging, ties, the solver and the report.", flush=True)
    print(f"The review takes {review:.1f} s in all, {review / whole:.1%} of the run.")
