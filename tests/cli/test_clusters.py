import re
import signal
from pathlib import Path

import numpy as np
import pytest

import jaxtraffic
from jaxtraffic.cli import running
from jaxtraffic.core import memory
from jaxtraffic.io.checkpoints import checkpointer as checkpoints
from tests.cli.test_commands import COARSE, command, contents, summary


def stopped_run(monkeypatch, number):
    save_if_due = checkpoints._FileCheckpointer.save_if_due

    def signal_first(checkpointer):
        signal.raise_signal(number)
        save_if_due(checkpointer)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints._FileCheckpointer, "save_if_due", signal_first)
        return command("run", "braess", "--out", "out", "--no-plots")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_checkpoint_that_only_the_same_scenario_resumes(number, monkeypatch):
    done = stopped_run(monkeypatch, number)
    assert (done.exit_code, "--resume" in done.stderr) == (128 + number, True)
    kept = contents(Path("out"))
    assert set(kept) == {"checkpoint.npz"}

    done = command("run", "braess", "--out", "out", "--resume", "--set", "demand_scale=2")
    assert (done.exit_code, "different scenario" in done.stderr, contents(Path("out"))) == (2, True, kept)
    done = command("run", "braess", "--out", "out", "--resume", "--no-plots")
    assert (done.exit_code, "Resuming" in done.stderr, "iteration 1," in done.stderr) == (0, True, False)
    assert "checkpoint.npz" not in contents(Path("out"))


def test_runs_without_resume_keep_each_checkpoint_aside(monkeypatch):
    stopped_run(monkeypatch, signal.SIGINT)
    kept = Path("out/checkpoint.npz").read_bytes()
    assert "checkpoint-1.npz" in stopped_run(monkeypatch, signal.SIGINT).stderr
    assert "checkpoint-2.npz" in command("run", "braess", "--out", "out", "--no-plots").stderr
    assert Path("out/checkpoint-1.npz").read_bytes() == kept


def test_a_run_that_falls_short_can_be_given_more_iterations():
    arguments = "run", "braess", "--out", "out", "--no-plots", "--checkpoint-every", 0, "--resume"
    assert command(*arguments, "--set", "solver.max_iterations=2").exit_code == 3
    done = command(*arguments)
    assert (done.exit_code, "iteration 3," in done.stderr, "iteration 1," in done.stderr) == (0, True, False)


def test_a_signal_after_the_solve_does_not_undo_it(monkeypatch):
    save = running.save_report
    monkeypatch.setattr(
        running, "save_report", lambda *given, **named: signal.raise_signal(signal.SIGTERM) or save(*given, **named)
    )
    done = command("run", "braess", "--out", "out")
    assert (done.exit_code, summary(Path("out"))["converged"], "before the figures" in done.stderr) == (0, True, True)


def test_a_dry_run_estimates_and_writes_nothing():
    done = command("run", "one-centre", "--dry-run", "--devices", 2)
    assert re.search(
        r"140 × 100 cells.* 2 cpu devices. About 1\.\d GB of memory, and a sequential depth of [\d,]+", done.stdout
    )
    assert (done.exit_code, list(Path().iterdir())) == (0, [])


def test_what_a_refusal_says_would_fit_does(monkeypatch):
    monkeypatch.setattr(memory, "host_bytes", lambda: 1e9)
    done = command("run", "one-centre", "--set", "grid.spacing=0.125")
    cells = int(re.search(r"would fit: a grid of (\d+) × \d+ cells.*, or this one on \d+ hosts", done.stderr)[1])
    assert done.exit_code == 2
    for count, status in (cells // 7, 0), (cells // 7 + 2, 2):
        assert command("run", "one-centre", "--dry-run", "--set", f"grid.spacing={5 / count}").exit_code == status


def test_the_limit_of_a_slurm_job_counts(tmp_path, monkeypatch):
    (tmp_path / "own").write_text("0::/slurm/job_7/step_0\n")
    (tmp_path / "slurm/job_7/step_0").mkdir(parents=True)
    (tmp_path / "slurm/job_7/step_0/memory.max").write_text("max\n")
    (tmp_path / "slurm/job_7/memory.max").write_text("12345\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory.host_bytes() == 12345


@pytest.mark.slow
def test_a_stored_result_starts_a_finer_solve_of_the_same_city_only():
    assert command("run", "river-bridge", "--set", "grid.spacing=0.05", "--out", "coarse", "--no-plots").exit_code == 0
    for folder, options in ("cold", ()), ("warm", ("--start-from", "coarse", "--devices", 2)):
        assert command("run", "river-bridge", *COARSE, "--out", folder, "--no-plots", *options).exit_code == 0
    cold, warm = map(jaxtraffic.open_result, ["cold", "warm"])
    assert warm.history_gap[0] < cold.history_gap[0] / 3
    np.testing.assert_allclose(warm.objective, cold.objective, rtol=1e-6)
    assert summary(Path("warm"))["devices"] == 2

    for arguments, cause in [
        (("one-centre",), "result of wardrop"),
        (("braess",), "has no grid"),
        (("river-bridge", "--set", "grid.size=[2, 1]"), "same city"),
    ]:
        done = command("run", *arguments, "--start-from", "coarse")
        assert (done.exit_code, cause in done.stderr) == (2, True)
