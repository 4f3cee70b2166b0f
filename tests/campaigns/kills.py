"""SIGKILL at 100 seeded moments, 20 in each stage and a quarter of them on S3, and at 20 each in three features.

`python -m tests.campaigns.kills` runs them.
"""

import argparse
import random
import re
import signal
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

import numpy as np

from reconciliation.storage import locate
from tests.pipeline.faults import child
from tests.pipeline.faults.site import NEW, OLD, Site, assert_resumed, loopback_s3, values
from tests.support import cli, manifest, released, write_plan
from tests.support.histories import LEVELS, Shop
from tests.support.stores import shops
from tests.support.teams import teams

MOMENTS = 100


class Rehearsal:
    """An undisturbed run: what it publishes, and how often each stage touches storage."""

    def __init__(self, site):
        site.deliver(OLD)
        site.finish(OLD)
        self.before = {site.root.relative(entry.url): locate(entry.url).read() for entry in site.out.files()}
        site.deliver(NEW)
        lines = (line.split() for line in site.finish(NEW, (child.count_touches,)).text.splitlines())
        self.touches = {words[1]: int(words[2]) for words in lines if words[:1] == ["touches"]}
        self.id, self.values = site.current().id, values(site.current(), "sku")

    def prepare(self, site):
        """The old snapshot is published, and the new one delivered."""
        for name, data in self.before.items():
            if not name.startswith("out/runs/"):
                (site.root / name).write(data)
        site.deliver(NEW)
        return site

    def assert_same_release(self, site):
        release = site.current()
        assert release.id == self.id
        np.testing.assert_allclose(values(release, "sku"), self.values, rtol=1e-9, atol=1e-9)


def stage_of(seed):
    return list(child.STAGES)[seed % len(child.STAGES)]


def kill_and_resume(site, rehearsal, seed):
    """Returns the snapshot that was current after the kill."""
    rng, stage = random.Random(seed), stage_of(seed)
    moment = rng.randrange(rehearsal.touches[stage]), rng.choice([0, rng.uniform(0, 0.005)])
    killed = site.run(NEW, (child.signal_at, stage, *moment))
    assert killed.status == -signal.SIGKILL, killed.text
    current = site.published()
    assert current == OLD or stage == "publish"
    assert_resumed(stage, killed, site.finish(NEW))
    rehearsal.assert_same_release(site)
    return current


def kill_while_learning(folder, seeds):
    """Whatever a killed run has left of its lessons, the next one releases the same bits."""
    shop, output = Shop(folder / "shop"), {"quantiles": LEVELS}
    expected, site = shop.run(output=output), Site(folder / "site", folder / "scratch")

    def run(out, fault):
        return site.start(["run", shop.plan(output=output), "--out", shop.folder / out], fault).wait()

    touches = int(re.search(r"touches constraints (\d+)", run("counted", (child.count_touches,)).text)[1])
    for seed in seeds:
        killed = run(f"out{seed}", (child.signal_at, "constraints", random.Random(seed).randrange(touches), 0))
        is_same = killed.status == -signal.SIGKILL and shop.run(out=f"out{seed}", output=output).equals(expected)
        yield "learning", "folder", "resumed" if is_same else "FAILED"


def kill_while_sweeping(folder, seeds):
    """The same for a table that is swept and then rounded, which is killed in its solve stage."""
    yield from _kill_large_plan(folder, "sweeping", shops(60, 700, 13), ["solve"], seeds)


def kill_while_merging(folder, seeds):
    """The same for two such tables, whose rows are matched while the constraints are built and again once rounded."""
    tables = teams(stores=60, skus=700, weeks=13)
    tables["finance"] = tables["finance"].sample(frac=1, random_state=0)
    yield from _kill_large_plan(folder, "merging", tables, ["constraints", "solve"], seeds)


def _kill_large_plan(folder, name, tables, stages, seeds):
    folder.mkdir()
    plan = write_plan(folder, tables, weighting="absolute", output={"whole_units": True})
    site = Site(folder / "site", folder / "scratch")

    def run(out, fault):
        return site.start(["run", plan, "--out", folder / out], fault).wait()

    counted = run("counted", (child.count_touches,)).text
    assert manifest(folder / "counted")["solver"]["sweeps"]
    for seed in seeds:
        random_of_seed, out = random.Random(seed), folder / f"out{seed}"
        stage = random_of_seed.choice(stages)
        touches = int(re.search(rf"touches {stage} (\d+)", counted)[1])
        killed = run(
            out.name, (child.signal_at, stage, random_of_seed.randrange(touches), random_of_seed.uniform(0, 0.02))
        )
        has_resumed = killed.status == -signal.SIGKILL and cli("run", plan, "--out", out)[0] == 0
        is_same = has_resumed and all(
            released(out, table).equals(released(folder / "counted", table)) for table in tables
        )
        yield name, "folder", "resumed" if is_same else "FAILED"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=range(MOMENTS))
    outcomes, seeds = Counter(), parser.parse_args().seeds
    with tempfile.TemporaryDirectory() as temporary, loopback_s3() as cloud:

        def new_site(storage):
            folder = Path(tempfile.mkdtemp(dir=temporary))
            return Site(cloud.bucket() if storage == "s3" else folder / "site", folder / "scratch")

        rehearsals = {storage: Rehearsal(new_site(storage)) for storage in ("folder", "s3")}
        for seed in seeds:
            storage = "s3" if seed % 4 == 3 else "folder"
            site = rehearsals[storage].prepare(new_site(storage))
            try:
                outcome = f"resumed; {kill_and_resume(site, rehearsals[storage], seed)} was current"
            except AssertionError:
                outcome = "FAILED"
                print(f"seed {seed}: {traceback.format_exc()}", flush=True)
            outcomes[stage_of(seed), storage, outcome] += 1
            site.root.delete()
        outcomes.update(kill_while_learning(Path(temporary), seeds[::5]))
        outcomes.update(kill_while_sweeping(Path(temporary) / "swept", seeds[::5]))
        outcomes.update(kill_while_merging(Path(temporary) / "merged", seeds[::5]))
    for (stage, storage, outcome), count in sorted(outcomes.items()):
        print(f"{stage:12} {storage:7} {count:3}  {outcome}")
    return int(any(outcome == "FAILED" for *_, outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
