"""Factors, caps, `to_date` and whole units together."""

from unittest.mock import patch

import pytest

from reconciliation.solvers.passes import probe
from tests.campaigns import mix
from tests.support import cli, current, planning, released
from tests.support.planning import AS_IF_HUGE

# Three that Clarabel misses, sales that add up by chance, a begun week that is filled in, and a key of zeros.
RARE = [76, 50133, 50255, 849, 50275, 51050]


@pytest.mark.parametrize("seed", range(40))
def test_seeded_plans_give_clarabels_answer(seed):
    assert planning.fault_of(seed) is None


@pytest.fixture
def world():
    return planning.with_everything()


def test_any_number_of_threads_gives_the_same_bits(world, tmp_path):
    one, three = (planning.solved(world, tmp_path / str(n), AS_IF_HUGE, compute={"threads": n})[2] for n in (1, 3))
    assert one.tobytes() == three.tobytes()


def test_stages_in_turn_and_an_interrupted_solve_give_the_same_bits(world, tmp_path):
    planning.solved(world, tmp_path, AS_IF_HUGE)
    started = cli("start", tmp_path / "plan.yaml", "--out", tmp_path / "again")[1].strip()
    assert [cli(stage, started, limits=AS_IF_HUGE)[0] for stage in ("pull", "constraints")] == [0, 0]
    calls = []

    def fails_the_second_time(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise OSError("the disk has gone")
        return probe.summarise(*arguments)

    with patch("reconciliation.solvers.passes.solving.summarise", fails_the_second_time):
        assert cli("solve", started, limits=AS_IF_HUGE)[0] == 1
    with patch("reconciliation.pipeline.solving.write_tables", side_effect=OSError("and again")):
        assert "Resuming from the checkpoint" in cli("solve", started, limits=AS_IF_HUGE)[1]
    assert [cli(stage, started, limits=AS_IF_HUGE)[0] for stage in ("solve", "validate", "publish")] == [0, 0, 0]
    assert released(tmp_path / "again", "sku").equals(released(tmp_path / "out", "sku"))


def test_the_report_and_explain_tell_of_each(world, tmp_path):
    planning.solved(world, tmp_path, AS_IF_HUGE)
    page = (current(tmp_path / "out") / "report.html").read_text()
    assert all(words in page for words in ("× price", "Caps and floors", "sold on 2027-03-01", "rounded up or down"))
    where = f"sku={world.plan['overrides'][0]['where']['sku'][0]}"
    status, said = cli("explain", tmp_path / "out", "sku", "--where", where, "--limit", 30, limits=AS_IF_HUGE)
    assert status == 0, said
    assert all(
        words in said for words in ("× price, a unit of this row counts as", "sold already", "rounded", "at most")
    )


@pytest.mark.parametrize("seed", [*range(24), *RARE, 253])
def test_seeded_plans_give_it_however_they_are_delivered(seed):
    assert mix.fault_of(seed) is None


def test_the_judge_of_those_sees_a_wrong_number(monkeypatch):
    monkeypatch.setattr(mix, "WRITERS", {".parquet": lambda rows, path: rows.round(1).to_parquet(path, index=False)})
    assert mix.fault_of(2) is not None
