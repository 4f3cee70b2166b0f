"""The gate reads the written files, so tampering with them must show."""

import numpy as np
import pandas as pd
import pytest

from reconciliation.model.constraints.kinds import Derivation
from reconciliation.output.validation.validator import Validator
from reconciliation.pipeline import stages
from reconciliation.release.files import MULTIPLIERS
from reconciliation.storage import locate
from reconciliation.storage.documents import read_arrays, write_arrays
from tests.support import SMALL, cli, manifest, released, run, write_plan
from tests.support.tables import PAIR, retail


def solved_run(folder, **plan):
    started = cli("start", write_plan(folder, PAIR, **plan), "--out", folder / "out")[1].strip()
    assert [cli(stage, started)[0] for stage in ("pull", "constraints", "solve")] == [0, 0, 0]
    return started


def rewrite(started, table, change):
    path = f"{started}/release/tables/{table}/part-00000.parquet"
    change(pd.read_parquet(path)).to_parquet(path)


def shifted(*changes):
    return lambda table: table.assign(units=table["units"] + np.array(changes))


@pytest.mark.parametrize(
    ("change", "failed"),
    [
        (shifted(1e-4, 0, 0), "coherence"),
        (shifted(2, -2, 0), "optimality"),
        (shifted(np.nan, 0, 0), "finite"),
        (shifted(20, -20, 0), "bounds"),
        (lambda table: table[:-1], "rows"),
        (lambda table: pd.concat([table, table[:1]]), "rows"),
        (lambda table: table.assign(sku=["yoyo", "kite", "hose"]), "rows"),
        (lambda table: table.assign(units_base=table["units"]), "rows"),
        (lambda table: table.drop(columns="group"), "rows"),
    ],
)
def test_a_changed_output_fails_leaves_a_report_and_is_written_again(tmp_path, change, failed):
    started = solved_run(tmp_path)
    rewrite(started, "fine", change)
    status, said = cli("validate", started)
    assert (status, f"Validation failed on {failed}" in said) == (3, True)
    assert "was not published" in (tmp_path / started / "release/report.html").read_text()
    assert cli("publish", started)[0] == 3
    assert not (tmp_path / "out/latest.json").exists()
    assert cli("run", tmp_path / "plan.yaml", "--out", tmp_path / "out")[0] == 0


def test_a_coherent_output_fails_on_optimality_alone(tmp_path):
    started = solved_run(tmp_path)
    rewrite(started, "fine", shifted(2, -2, 0))
    assert cli("validate", started)[1].count("Validation failed") == 1


def test_a_file_that_was_only_saved_again_passes(tmp_path):
    started = solved_run(tmp_path)
    rewrite(started, "fine", lambda table: table)
    assert cli("validate", started)[0] == 0


def test_a_change_after_validation_is_not_published(tmp_path):
    started = solved_run(tmp_path)
    assert cli("validate", started)[0] == 0
    rewrite(started, "fine", shifted(1, 0, 0))
    assert cli("publish", started)[0] == 3


def test_a_moved_hold_fails(tmp_path):
    started = solved_run(tmp_path, settings={"coarse": {"fixed": True}})
    rewrite(started, "fine", shifted(0, 0, 1))
    rewrite(started, "coarse", shifted(0, 1))
    assert "Validation failed on bounds" in cli("validate", started)[1]


def test_the_figures_are_those_of_the_files(tmp_path):
    assert run(tmp_path, PAIR)[0] == 0
    rows, found = pd.concat(released(tmp_path / "out", name) for name in PAIR), manifest(tmp_path / "out")
    change = rows["units"] - rows["units_base"]
    assert found["figures"]["objective"] == pytest.approx(((change / (rows["units_base"] + 1)) ** 2).sum() / 2)
    assert found["checks"][-1]["value"] == pytest.approx(np.linalg.norm(change) / np.linalg.norm(rows["units"]))


def test_a_plan_can_limit_the_change(tmp_path):
    assert run(tmp_path, PAIR, validation={"change": 0.01})[0] == 3


def test_negatives_that_lsqr_leaves_fail_the_gate(tmp_path):
    status, said = run(tmp_path, retail(0), method="lsqr", weighting="absolute")
    assert (status, "Validation failed on bounds" in said) == (3, True)


def test_float32_without_the_base_passes_its_own_limits(tmp_path):
    assert run(tmp_path, retail(0), {"sku": {"upper": 7.1}}, output={"dtype": "float32", "base": False})[0] == 0
    table = released(tmp_path / "out", "sku")
    assert (table["units"].dtype, "units_base" in table, table["units"].max()) == ("float32", False, np.float32(7.1))


def test_one_process_reads_each_part_back_once_and_finds_what_stages_apart_do(tmp_path, monkeypatch):
    plan = write_plan(tmp_path, retail(0, skus=600))
    started = cli("start", plan, "--out", tmp_path / "apart", limits=SMALL)[1].strip()
    assert [cli(stage, started, limits=SMALL)[0] for stage in ("constraints", "solve", "validate", "publish")] == [
        0
    ] * 4
    monkeypatch.setattr(Validator, "read", lambda *_: pytest.fail("it read again"))
    assert cli("run", plan, "--out", tmp_path / "together", limits=SMALL)[0] == 0
    apart, together = manifest(tmp_path / "apart"), manifest(tmp_path / "together")
    assert all(apart[key] == together[key] for key in ("checks", "figures", "tables"))


@pytest.mark.parametrize("change", ["values", "stray", "multipliers"])
def test_a_change_after_the_parts_were_read_back_shows(tmp_path, monkeypatch, change):
    validate = stages.validate

    def tampered(run):
        if change == "values":
            rewrite(run.folder, "fine", shifted(2, -2, 0))
        elif change == "stray":
            (run.staging / "tables/fine/more.parquet").write(b"")
        else:
            arrays = read_arrays(run.staging / MULTIPLIERS)
            write_arrays(run.staging / MULTIPLIERS, arrays | {"multipliers": 2 * arrays["multipliers"]})
        validate(run)

    monkeypatch.setattr(stages, "validate", tampered)
    status, said = run(tmp_path, PAIR)
    assert (status, f"Validation failed on {'rows' if change == 'stray' else 'optimality'}" in said) == (3, True)


def test_a_wrong_value_from_the_writer_is_caught_as_it_is_read_back(tmp_path, monkeypatch):
    monkeypatch.setattr("reconciliation.model.rows.fill_values", lambda *given: given[-1].fill(1))
    status, said = run(tmp_path, PAIR)
    assert (status, "Validation failed on coherence" in said) == (3, True)


def change_matrix(started, change):
    path = locate(f"{started}/release/constraints/matrix.npz")
    arrays = {name: np.array(values) for name, values in read_arrays(path).items()}
    change(arrays)
    write_arrays(path, arrays)


@pytest.mark.parametrize(
    "change",
    [
        lambda arrays: arrays["data"].put(0, 0.5),
        lambda arrays: arrays["indices"].put([0, 2], arrays["indices"][[2, 0]]),
        lambda arrays: arrays["b"].put(0, 1.0),
    ],
)
def test_the_optimum_of_a_wrong_matrix_fails(tmp_path, change):
    started = cli("start", write_plan(tmp_path, PAIR), "--out", tmp_path / "out")[1].strip()
    assert cli("constraints", started)[0] == 0
    change_matrix(started, change)
    assert cli("solve", started)[0] == 0
    status, said = cli("validate", started)
    assert (status, "failed on coherence" in said, "failed on constraints" in said) == (3, True, True)


def test_a_right_answer_beside_a_wrong_matrix_fails(tmp_path):
    started = solved_run(tmp_path)
    change_matrix(started, lambda arrays: arrays["data"].put(0, 0.5))
    status, said = cli("validate", started)
    assert (status, said.count("Validation failed"), "failed on constraints" in said) == (3, 1, True)


def test_a_tie_that_was_left_out_of_the_matrix_fails(tmp_path, monkeypatch):
    monkeypatch.setattr("reconciliation.pipeline.preparing.derive", lambda *_: Derivation([], []))
    status, said = run(tmp_path, PAIR)
    assert (status, "not those that the plan gives" in said) == (3, True)


@pytest.mark.parametrize(("change", "failed"), [((0, 1, -1), "optimality"), ((0, 1e-5, 0), "coherence")])
def test_a_huge_component_does_not_hide_a_small_one(tmp_path, change, failed):
    tables = {
        "fine": "group,sku,units\nBig,a,1e12\nSmall,b,3\nSmall,c,5\n",
        "coarse": "group,units\nBig,1.2e12\nSmall,9\n",
    }
    started = cli("start", write_plan(tmp_path, tables, weighting="absolute"), "--out", tmp_path / "out")[1].strip()
    assert [cli(stage, started)[0] for stage in ("constraints", "solve", "validate")] == [0, 0, 0]
    rewrite(started, "fine", shifted(*change))
    status, said = cli("validate", started)
    assert (status, f"failed on {failed}" in said, "group=Small" in said) == (3, True, True)


@pytest.mark.parametrize("bound", [{"upper": 29.9}, {"lower": 5.1}])
def test_float32_may_round_at_a_bound(tmp_path, bound):
    tables = PAIR | {"coarse": "group,units\nOther,1\n"}
    assert run(tmp_path, tables, {"fine": bound}, unmatched="skip", output={"dtype": "float32"})[0] == 0
