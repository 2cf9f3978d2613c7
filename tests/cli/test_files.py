"""No command and no function replaces a file that is not our own, and our own folders can be written to again."""

import os
import shutil
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import openmatrix
import pytest
from matplotlib.figure import Figure

import jaxtraffic
from jaxtraffic import Checkpoints, InputError, assignment
from jaxtraffic.cli import running
from jaxtraffic.io.folders.ownership import RECORD_FILE
from jaxtraffic.io.folders.recognition import recognised_files
from jaxtraffic.io.folders.staging import _scratch_folder, staged
from jaxtraffic.io.tables import omx
from tests.cli.test_assignment import ONE_LINK, write_one_link
from tests.cli.test_commands import command, contents, summary
from tests.stored.cases import STORED

OUT = Path("out")
RUN = "run", "braess", "--out", OUT


@pytest.fixture(autouse=True)
def output_folder(scratch_directory):
    OUT.mkdir()


def require_refusal(*arguments, words=""):
    """It comes before the solve, and leaves the folder as it was."""
    before = contents(OUT)
    done = command(*arguments)
    assert (done.exit_code, "would replace" in done.stderr, "iteration" in done.stderr) == (2, True, False), done.stderr
    assert words in done.stderr
    assert contents(OUT) == before


def with_stored_result(model):
    shutil.copy(STORED / f"{model}.nc", OUT / "result.nc")


@pytest.mark.parametrize(
    "name",
    ["links.csv", "summary.json", "result.nc", "flows.png", "checkpoint.npz", ".checkpoint.npz.partial", RECORD_FILE],
)
def test_a_users_file_with_the_name_of_an_output_stays(name):
    (OUT / name).write_text('{"mine": 1}')
    require_refusal(*RUN, words=name)
    require_refusal(*RUN, "--resume")
    require_refusal(*RUN, "--dry-run")
    assert (OUT / name).read_text() == '{"mine": 1}'


def test_a_users_files_that_this_run_does_not_write_are_not_in_its_way():
    mine = {"paths.csv": b"mine", "flows.png": b"mine", "checkpoint-1.npz": b"mine"}
    for name, content in mine.items():
        (OUT / name).write_bytes(content)
    for _ in range(2):
        assert command(*RUN, "--no-plots").exit_code == 0
    assert contents(OUT).items() >= mine.items()


@pytest.mark.parametrize("name", ["links.csv", "summary.json", "result.nc"])
def test_a_file_of_ours_that_was_edited_or_made_a_link_stays(name):
    assert command(*RUN, "--no-plots").exit_code == 0
    (OUT / name).rename(name)
    (OUT / name).symlink_to(Path("..", name))
    require_refusal(*RUN, "--no-plots")
    (OUT / name).unlink()
    (OUT / name).write_bytes(Path(name).read_bytes() + b" ")
    require_refusal(*RUN, "--no-plots", words="changed since")


def test_nothing_is_written_through_a_link_to_nowhere():
    for name, arguments in (
        ("checkpoint.npz", RUN),
        ("skims.csv", RUN),
        ("a.toml", ("init", "braess", "--out", "out/a.toml")),
    ):
        (OUT / name).symlink_to("nowhere")
        assert command(*arguments).exit_code == 2
        assert list(OUT.iterdir()) == [OUT / name]
        (OUT / name).unlink()


def test_an_earlier_output_that_is_now_an_input_stays_under_any_name():
    assert command(*RUN, "--no-plots").exit_code == 0
    Path("alias.csv").symlink_to(OUT / "links.csv")
    shutil.copy(OUT / "links.csv", "copy.csv")
    cost = "cost + travel_time * flow"
    for name in "out/links.csv", "alias.csv":
        require_refusal(*RUN, "--no-plots", f"--set=links={name}", f"--set=cost={cost}", words="an input")
        problem = jaxtraffic.load("braess", {"links": name, "cost": cost}).problem
        with pytest.raises(InputError, match="an input"):
            jaxtraffic.save(assignment.solve(replace(problem, demand=2 * problem.demand)), OUT)
    assert command(*RUN, "--no-plots", "--set=links=copy.csv", f"--set=cost={cost}").exit_code == 0


def test_an_export_that_became_an_input_stays_when_the_folder_has_moved():
    assert command(*RUN, "--no-plots").exit_code == command("export", OUT, "--format", "omx").exit_code == 0
    assert command(*RUN, "--no-plots", "--set", "trips=out/skims.omx:demand").exit_code == 0
    assert summary(OUT)["inputs"] == ["skims.omx"]
    done = command("export", OUT.rename("moved"), "--format", "omx")
    assert (done.exit_code, "an input" in done.stderr) == (2, True)


def test_a_network_can_be_assigned_again_into_its_own_folder():
    write_one_link(OUT)
    assert [command("run", OUT, "--out", OUT, "--no-plots", *ONE_LINK).exit_code for _ in range(2)] == [0, 0]


def test_plot_export_and_refine_leave_the_users_files():
    with_stored_result("wardrop")
    for name in "mask.tif", "paths.geojson", "refine.csv":
        (OUT / name).write_text("mine")
    Figure().savefig(OUT / "comparison.png")
    require_refusal("export", OUT, "--format", "geotiff", words="mask.tif")
    require_refusal("export", OUT, "--format", "geojson", words="paths.geojson")
    require_refusal("refine", "one-pair", "--out", OUT, words="refine.csv")
    (OUT / "refine.csv").rename(OUT / "checkpoint-level-2.npz")
    require_refusal("refine", "one-pair", "--out", OUT, words="checkpoint-level-2.npz")
    with_stored_result("assignment")
    (OUT / "comparison.png").rename(OUT / "convergence.png")
    require_refusal("plot", OUT, words="convergence.png")


def test_save_and_checkpoints_leave_the_users_files():
    scenario = jaxtraffic.load("braess")
    np.savez(OUT / "mine.npz", values=np.ones(3))
    (OUT / "summary.json").write_text("{}")
    before = contents(OUT)
    with pytest.raises(InputError, match="not a checkpoint"):
        scenario.solve(checkpoints=Checkpoints(OUT / "mine.npz", every=0), progress=pytest.fail)
    with pytest.raises(InputError, match=r"would replace .*summary\.json"):
        jaxtraffic.save(scenario.solve(), OUT)
    assert contents(OUT) == before


@pytest.mark.filterwarnings("default:no checkpoint")
def test_files_that_appear_during_the_solve_stay_and_the_result_is_not_lost(monkeypatch):
    def write_meanwhile(_):
        for name in appearing:
            (OUT / name).write_text("mine")

    monkeypatch.setattr(running, "progress_bar", lambda *_: nullcontext(write_meanwhile))
    appearing = "checkpoint.npz", "flows.png"
    done = command(*RUN, "--checkpoint-every", 0)
    assert (done.exit_code, "no checkpoint could" in done.stderr, "no figures" in done.stderr) == (0, True, True)
    assert [(OUT / name).read_text() for name in appearing] == ["mine"] * 2
    (OUT / "checkpoint.npz").unlink()
    appearing = ("links.csv",)
    done = command(*RUN, "--no-plots")
    (rescued,) = OUT.glob("result-*")
    assert (done.exit_code, str(rescued) in done.stderr, summary(rescued)["converged"]) == (2, True, True)
    assert (OUT / "links.csv").read_text() == "mine"


@pytest.mark.parametrize("keeps_record", [True, False])
def test_a_copy_of_our_folder_is_ours(keeps_record):
    assert command(*RUN, "--no-plots").exit_code == 0
    shutil.copytree(OUT, "copy", copy_function=shutil.copyfile, ignore=lambda *_: [] if keeps_record else [RECORD_FILE])
    assert command("run", "braess", "--out", "copy", "--no-plots", "--set", "demand_scale=2").exit_code == 0
    assert summary(Path("copy"))["total_demand"] == 2 * summary(OUT)["total_demand"]


@pytest.mark.parametrize("has_older_record", [False, True])
def test_a_folder_of_version_0_2_can_be_run_and_then_drawn_and_exported_again(has_older_record):
    if has_older_record:
        assert command(*RUN, "--no-plots").exit_code == 0
    before = contents(shutil.copytree(STORED / "folder_0.2", OUT, copy_function=shutil.copyfile, dirs_exist_ok=True))
    done = command(*RUN, "--no-plots", "--set", "demand_scale=2")
    assert (done.exit_code, "has left convergence.png, flows.png, links.geojson" in done.stderr) == (0, True)
    for arguments in ("plot", OUT), ("export", OUT, "--format", "omx"), ("export", OUT, "--format", "geojson"):
        assert command(*arguments).exit_code == 0
    assert not before.items() & contents(OUT).items()


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("links.csv", b"\r\n", b"\n"),
        ("skims.csv", b",6.0,", b",6.5,"),
        ("skims.csv", b"\r\n", b",note\r\n"),
        ("summary.json", b'"braess"', b'"my run"'),
        ("links.geojson", b'"properties": {', b'"properties": {"note": 1, '),
        ("flows.png", b"Matplotlib", b"A  painter"),
        ("skims.omx", b"HDF", b"hdf"),
    ],
)
def test_a_file_that_was_edited_in_a_folder_of_version_0_2_is_the_users(name, old, new):
    shutil.copytree(STORED / "folder_0.2", OUT, copy_function=shutil.copyfile, dirs_exist_ok=True)
    (OUT / name).write_bytes((OUT / name).read_bytes().replace(old, new))
    assert set(OUT.iterdir()) - set(recognised_files(OUT)) == {OUT / name}


def test_maps_with_no_record_are_recognised_unless_one_is_much_newer():
    with_stored_result("wardrop")
    assert command("export", OUT, "--format", "geotiff").exit_code == 0
    (OUT / RECORD_FILE).unlink()
    os.utime(OUT / "metric.tif", (0, (OUT / "mask.tif").stat().st_mtime + 3600))
    assert set(OUT.iterdir()) - set(recognised_files(OUT)) == {OUT / "metric.tif"}


@pytest.mark.parametrize("moves", range(4))
def test_a_folder_stays_ours_wherever_the_writing_is_cut_short(moves, monkeypatch):
    def write(text):
        with staged(OUT) as scratch:
            for name in "links.csv", "skims.csv":
                (scratch / name).write_text(text)

    def move_until_killed(*paths):
        if next(count) == moves:
            raise SystemExit
        os.replace(*paths)  # noqa: PTH105

    write("first")
    count = iter(range(4))
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", move_until_killed)
        with pytest.raises(SystemExit):
            write("second")
    write("third")
    assert contents(OUT) == {"links.csv": b"third", "skims.csv": b"third"}
    assert len((OUT / RECORD_FILE).read_text().splitlines()) == 3


def test_only_the_scratch_folders_of_killed_runs_are_cleared():
    program = (
        "import pathlib, sys; from jaxtraffic.io.folders.staging import _scratch_folder\n"
        "with _scratch_folder(pathlib.Path('out')) as scratch: print(scratch.name, flush=True); sys.stdin.read()"
    )
    users = {".writing-notes/links.csv", ".writing-chapter1/draft.txt", "elsewhere/result.nc"}
    for path in *users, ".writing-0ld_f0rm/result.nc":
        (OUT / path).parent.mkdir()
        (OUT / path).write_text("text")
    (OUT / ".writing-shortcut").symlink_to("elsewhere")
    kept = {".writing-shortcut", *(str(Path(path).parent) for path in users)}

    def left_after_clearing():
        with _scratch_folder(OUT):
            pass
        return {path.name for path in OUT.iterdir()}

    with subprocess.Popen([sys.executable, "-c", program], stdin=-1, stdout=-1, text=True) as other:
        live = other.stdout.readline().strip()
        assert left_after_clearing() == {*kept, live}
        other.kill()
    assert left_after_clearing() == kept
    assert all((OUT / path).exists() for path in users)


def test_matrices_whose_names_collide_are_all_kept():
    wanted = ["selected_a/b", "selected_a_b", "selected_a_b", "selected_a_b_2", "cost_car/van"]
    omx.write(Path("a.omx"), [(name, np.full((2, 2), k)) for k, name in enumerate(wanted)], np.array([1, 2]))
    with openmatrix.open_file("a.omx") as file:
        assert {name: file[name][0, 0] for name in file.list_matrices()} == {
            "selected_a_b_4": 0,
            "selected_a_b": 1,
            "selected_a_b_3": 2,
            "selected_a_b_2": 3,
            "cost_car_van": 4,
        }
        assert file["selected_a_b_4"].attrs["description"] == b"selected_a/b"
