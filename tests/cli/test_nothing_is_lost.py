"""A command spares a running job, every file that is not its output, and the work of an interrupted run."""

import errno
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pytest

import torchspdhg as tsp
from tests.helpers import small_scan, wait_for, write_exchange
from tests.io.test_readers import write_folder
from torchspdhg.cli import _messages

SHORT = "--epochs", 3, "--tol", 0, "--quiet"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("where", [(), ("--tv-3d", "--devices", "cpu")])
def test_a_second_run_is_refused_at_its_start_and_spares_the_first(where, cli, tmp_path):
    (frames := tmp_path / "frames").mkdir()
    write_folder(frames)
    arguments = (
        "reconstruct",
        frames,
        "-o",
        tmp_path / "x.npy",
        "--angles",
        "0:180",
        "--tol",
        0,
        *where,
    )
    first = subprocess.Popen(
        [sys.executable, "-m", "torchspdhg", *map(str, arguments), "--epochs", "100000000"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        assert any(b"note:" in line for line in first.stderr)  # by then it has read the scan
        if where:
            wait_for((tmp_path / "x.npy.checkpoint/plan.json").exists)
        first.send_signal(signal.SIGSTOP)
        before = contents(tmp_path)
        for extra in ((), ("--overwrite",), ("--overwrite", "--checkpoint", tmp_path / "other")):
            status, _, err = cli(*arguments, *extra)
            assert status == 2 and f"process {first.pid}" in err
        assert contents(tmp_path) == before
    finally:
        first.kill()
        first.communicate()
    assert cli(*arguments, "--epochs", 1, "--overwrite")[0] == 0
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["frames", "x.npy"]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("-o x.npy --checkpoint notes.txt", "no checkpoint"),
        ("-o x.npy --checkpoint mask.npy", "no checkpoint"),
        ("-o x.npy --checkpoint notes.txt --resume", "not a readable checkpoint"),
        ("-o x.npy --checkpoint scan.h5", "no checkpoint"),
        ("-o mask.npy --support mask.npy", "part of the input"),
        ("-o link.npy --support mask.npy", "part of the input"),
        ("-o mask.npy --fit poisson --background mask.npy", "part of the input"),
        ("-o mask.npy --config run.toml", "part of the input"),
        ("-o x.npy --config run.toml --checkpoint run.toml", "part of the input"),
        ("-o mask.npy --checkpoint mask.npy", "both write"),
        ("-o x.npy --plot x.png --checkpoint x.png", "both write"),
        ("-o state/x.npy --checkpoint state", "both write"),
    ],
)
def test_overwrite_replaces_only_outputs(extra, message, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_exchange("scan.h5")
    np.save("mask.npy", np.ones((32, 32)))
    os.link("mask.npy", "link.npy")
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "run.toml").write_text('support = "mask.npy"')
    before = contents(tmp_path)
    status, _, err = cli("reconstruct", "scan.h5", "--overwrite", *extra.split(), *SHORT)
    assert status == 2 and message in err and contents(tmp_path) == before


def test_other_commands_spare_their_inputs_too(cli, tmp_path):
    np.save(mask := tmp_path / "mask.npy", np.ones((16, 16)))
    status, _, err = cli("demo", "--size", 16, "--support", mask, "-o", mask, "--overwrite")
    assert status == 2 and "part of the input" in err and np.load(mask).all()


@pytest.mark.parametrize("where", [(), ("--tv-3d", "--devices", "cpu")])
def test_the_advice_after_ctrl_c_works_with_a_named_checkpoint(where, cli, tmp_path, monkeypatch):
    write_exchange(path := tmp_path / "scan.h5")
    arguments = "reconstruct", path, "--checkpoint", tmp_path / "state", *where, *SHORT, "-o"
    with monkeypatch.context() as patch:
        patch.setattr(_messages, "outlook", lambda *_: signal.raise_signal(signal.SIGINT) or "")
        status, _, err = cli(*arguments, tmp_path / "x.npy")
    advice = re.search("continue with (.*)", err)[1].split()
    np.save(tmp_path / "mine.npy", np.ones(1))
    assert status == 130 and cli(*arguments, tmp_path / "mine.npy", *advice)[0] == 2
    status, out, _ = cli(*arguments, tmp_path / "x.npy", *advice)
    assert status == 0 and "3 epochs" in out


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_disk_without_locks_gets_a_note(code, cli, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    write_exchange(path := tmp_path / "scan.h5")
    (folder := tmp_path / "state").mkdir()
    for leftover in (folder / "lock", tmp_path / ".x.npy.lock"):  # as a killed run leaves them
        leftover.touch()
    where = "--tv-3d", "--devices", "cpu", "--checkpoint", folder, "--resume"
    status, _, err = cli("reconstruct", path, "-o", tmp_path / "x.npy", *where, *SHORT)
    assert status == 0 and "has no file locks" in err


def test_two_calls_cannot_share_a_checkpoint(tmp_path):
    def second(_):
        with pytest.raises(tsp.InputError, match="another run"):
            tsp.reconstruct(*small_scan(8, 6), checkpoint=tmp_path / "state", resume=True)
        return True

    assert (
        tsp.reconstruct(*small_scan(8, 6), checkpoint=tmp_path / "state", callback=second).epochs
        == 1
    )


def test_resume_replaces_only_the_runs_own_files(cli, tmp_path, monkeypatch):
    write_exchange(path := tmp_path / "scan.h5")
    (mine := tmp_path / "mine.png").write_text("mine")
    arguments = "reconstruct", path, "-o", tmp_path / "x.npy", *SHORT, "--plot"
    with monkeypatch.context() as patch:
        patch.setattr(_messages, "outlook", lambda *_: signal.raise_signal(signal.SIGINT) or "")
        assert cli(*arguments, tmp_path / "x.png")[0] == 130
    assert cli(*arguments, mine, "--resume")[0] == 2 and mine.read_text() == "mine"
    assert cli(*arguments, tmp_path / "x.png", "--resume")[0] == 0
    assert {entry.name for entry in tmp_path.iterdir()} == {"scan.h5", "mine.png", "x.npy", "x.png"}


def test_a_linked_folder_takes_the_slabs_and_goes_on_after_the_input_is_touched(cli, tmp_path):
    write_exchange(path := tmp_path / "scan.h5", rows=12)
    (fast := tmp_path / "fast").mkdir()
    (link := tmp_path / "link").symlink_to(fast)
    arguments = (
        "reconstruct",
        path,
        "-o",
        tmp_path / "x.npy",
        "--tv-3d",
        "--checkpoint",
        link,
        *SHORT,
    )
    assert cli(*arguments, "--memory", "500kB")[0] == 0
    assert link.is_symlink() and (fast / "plan.json").exists()
    os.utime(path, (0, 0))
    status, out, err = cli(*arguments, "--memory", "300kB", "--resume", "--epochs", 4)
    assert status == 0 and "4 epochs" in out and "keeps the slabs that it began with" in err


def test_a_folder_that_only_looks_like_a_checkpoint_is_spared(cli, tmp_path):
    write_exchange(path := tmp_path / "scan.h5")
    (folder := tmp_path / "mine/2024").mkdir(parents=True)
    for file in (folder / "data.txt", folder.parent / "owner"):
        file.write_text("mine")
    before = contents(tmp_path)
    arguments = (
        "reconstruct",
        path,
        "-o",
        tmp_path / "x.npy",
        "--tv-3d",
        "--checkpoint",
        folder.parent,
    )
    assert [cli(*arguments, flag)[0] for flag in ("--resume", "--overwrite")] == [2, 2]
    assert contents(tmp_path) == before
