"""Real processes. They meet only on the loopback, at an address that they are given."""

import json
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import InputError
from jaxtraffic.cli.cluster import Cluster, cluster_of
from tests.cli.test_commands import command
from tests.stored.cases import STORED

slow = pytest.mark.slow
# Every time step waits for the other process, so this city has few.
CITY = [
    str(STORED / "pdue.toml"),
    "--set=groups.0.demand=1200",
    "--set=horizon=1.5",
    "--set=solver.tolerance=1e-3",
    "--set=solver.precision=float64",
]
SLURM = {
    "SLURM_JOB_ID": "4099",
    "SLURM_STEP_NODELIST": "gpu[03-06,09],other",
    "SLURM_NTASKS": "8",
    "SLURM_PROCID": "5",
    "SLURM_LOCALID": "1",
    "SLURM_STEP_TASKS_PER_NODE": "4(x2)",
    "CUDA_VISIBLE_DEVICES": "0,1,2,3",
}


# This is the command, with pieces so small that the arrays of these results and checkpoints take many.
IN_SMALL_PIECES = (
    "from jaxtraffic.io import pieces; pieces.PIECE_BYTES = 1000; import jaxtraffic.cli.app as a; a.main()"
)
# With this before it, the second process is sent SIGTERM after its first steps.
TERMINATED = """
import jax, signal
from jaxtraffic.core.monitor import Monitor
after_chunk = Monitor.after_chunk

def terminated(*arguments):
    if jax.process_index() == 1:
        signal.raise_signal(signal.SIGTERM)
    after_chunk(*arguments)

Monitor.after_chunk = terminated
"""
# With this before it, the command writes after every step, and is killed at the given array of its second checkpoint.
KILLED_IN_MID_WRITE = """
import itertools, signal
from jaxtraffic.core import loop
from jaxtraffic.io.checkpoints import checkpointer as checkpoints
loop._CHUNK_GROWTH, checkpoints._SOLVING_PER_WRITING = 1, 0
write, writes = checkpoints.write_archive, itertools.count(1)

def until_killed(streams):
    yield from itertools.islice(streams, {arrays})
    signal.raise_signal(signal.SIGKILL)

checkpoints.write_archive = lambda path, header, streams: write(
    path, header, until_killed(streams) if next(writes) == 2 else streams
)
"""


def launch(folder, *arguments, preamble=""):
    program = [sys.executable, "-c", preamble + IN_SMALL_PIECES, "run", "--no-plots", f"--out={folder}", *arguments]
    return subprocess.Popen(program, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def launch_two(folder, *arguments, preamble=""):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ["--distributed", f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", "--processes=2"]
    return [launch(folder, *arguments, *cluster, f"--process-id={number}", preamble=preamble) for number in (0, 1)]


def finish(*processes):
    try:
        return [(*process.communicate(timeout=600), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def result(folder, *arguments):
    done = command("run", "--no-plots", f"--out={folder}", *arguments)
    assert done.exit_code == 0, done.output
    return jaxtraffic.open_result(folder)


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    return result(tmp_path_factory.mktemp("city"), *CITY)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, Cluster("gpu03:61443", 8, 5, 1)),
        ({"SLURM_STEP_NODELIST": "rack[1-2]n[7,8]"}, Cluster("rack1n7:61443", 8, 5, 1)),
        ({"SLURM_STEP_NODELIST": "a.example,b", "SLURM_STEP_NUM_TASKS": "6"}, Cluster("a.example:61443", 6, 5, 1)),
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x8)"}, Cluster("gpu03:61443", 8, 5, None)),
        ({"CUDA_VISIBLE_DEVICES": "2"}, Cluster("gpu03:61443", 8, 5, None)),
    ],
)
def test_slurms_settings_are_read_without_connecting(changes, expected):
    assert cluster_of(None, None, None, SLURM | changes) == expected
    assert expected.arguments()["cluster_detection_method"] == "deactivate"


def test_gpus_that_are_bound_to_the_tasks_of_one_host_draw_a_warning():
    with pytest.warns(jaxtraffic.InputWarning, match="NCCL.*--gpus-per-node"):
        assert cluster_of(None, None, None, SLURM | {"SLURM_GPUS_PER_TASK": "1"}).local_device is None


def test_what_is_given_comes_before_slurms_settings_and_the_loopback_is_not_left():
    arguments = cluster_of("127.0.0.1:5000", 2, 0, SLURM).arguments()
    assert (arguments["num_processes"], arguments["process_id"], arguments["local_device_ids"]) == (2, 0, None)
    assert arguments["coordinator_address"] == arguments["coordinator_bind_address"] == "127.0.0.1:5000"


@pytest.mark.parametrize(
    ("given", "environment", "message"),
    [
        ((None, None, None), {}, "no SLURM_PROCID.*srun.*--coordinator"),
        ((None, None, None), SLURM | {"SLURM_STEP_NODELIST": "gpu[03"}, "list of nodes"),
        (("127.0.0.1", 2, 0), {}, "HOST:PORT"),
        (("127.0.0.1:5000", 2, 2), {}, "Count them from 0"),
    ],
)
def test_a_cluster_that_makes_no_sense_is_refused(given, environment, message):
    with pytest.raises(InputError, match=message):
        cluster_of(*given, environment)


@slow
@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("wardrop", ["--set=solver.method=admm", "--set=solver.tolerance=1e-8"]),
        ("logit", []),
        ("assignment", []),
        ("ctm", ["--set=solver.starts=3"]),
    ],
)
def test_two_processes_give_the_stored_answer_of_one_and_only_the_first_speaks(name, keys, tmp_path):
    (printed, errors, status), other = finish(*launch_two(tmp_path, STORED / f"{name}.toml", *keys))
    assert (status, "Converged" in printed, other[2]) == (0, True, 0), (errors, other)
    assert [line for line in (other[0] + other[1]).splitlines() if line and "Gloo" not in line] == []
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["devices"], summary["processes"]) == (2, 2)
    # The stored descent of ctm ended short of the optimum, which its lower bound gives.
    expected = jaxtraffic.open_result(STORED / f"{name}.nc").attrs["lower_bound" if name == "ctm" else "objective"]
    assert summary["objective"] == pytest.approx(expected, rel=1e-7)


@slow
def test_sigterm_to_one_process_stops_both_with_a_checkpoint_that_both_go_on_from(city, tmp_path):
    both = launch_two(tmp_path, *CITY, "--checkpoint-every=inf", preamble=TERMINATED)
    (_, errors, status), (_, _, other_status) = finish(*both)
    assert (status, other_status, "--resume" in errors) == (143, 143, True)
    assert [file.name for file in tmp_path.iterdir()] == ["checkpoint.npz"]

    (_, errors, status), _ = finish(*launch_two(tmp_path, *CITY, "--resume"))
    assert (status, "Resuming" in errors, "iteration 1," in errors) == (0, True, False), errors
    for name in "density", "potential", "velocity_x", "velocity_y", "vehicle_x":
        np.testing.assert_allclose(jaxtraffic.open_result(tmp_path)[name], city[name], atol=1e-6)


@slow
def test_a_run_that_is_killed_in_mid_write_resumes_to_the_same_answer(city, tmp_path):
    checkpoint, partial = tmp_path / "checkpoint.npz", tmp_path / ".checkpoint.npz.partial"
    for arrays in 1, 4:
        preamble = KILLED_IN_MID_WRITE.format(arrays=arrays)
        ((_, errors, status),) = finish(launch(tmp_path, *CITY, "--resume", "--checkpoint-every=0", preamble=preamble))
        assert (status, checkpoint.exists(), partial.exists()) == (-signal.SIGKILL, True, True), errors
    np.testing.assert_array_equal(result(tmp_path, *CITY, "--resume").density, city.density)
    assert not checkpoint.exists()
    assert not partial.exists()
