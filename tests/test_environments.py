"""Threads, forks and installs that cannot be written to."""

import multiprocessing
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchspdhg as tsp
from tests.helpers import ROOT, python, relative, small_scan

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def solve(seed):
    # Large enough for the kernels to share their work among threads.
    return tsp.reconstruct(*small_scan(160, 60, seed=seed), subsets=3, epochs=3, tol=0).image


def test_from_several_threads(threads):
    threads(2)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, range(4)))
    assert all(relative(image, solve(seed)) < 1e-5 for seed, image in enumerate(together))


def solve_as_array(seed):
    return solve(seed).numpy()


def test_after_a_fork(threads):
    threads(2)
    right = solve(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert relative(pool.apply_async(solve_as_array, (0,)).get(120), right) < 1e-4


def test_in_a_data_loader_worker(threads):
    threads(2)
    right = solve(1)
    (found,) = torch.utils.data.DataLoader(
        [1], batch_size=None, collate_fn=solve, num_workers=1, timeout=120
    )
    assert relative(found, right) < 1e-4


def test_a_second_process_compiles_nothing():
    script = (
        "import torch, torchspdhg as tsp, numba.core.event as event\n"
        "with event.install_recorder('numba:compile') as compiled:\n"
        "    tsp.reconstruct(torch.ones(5, 4, 8), tsp.ParallelBeam([0, 1, 2, 3], 8), epochs=1, tol=0)\n"
        "print(len(compiled.buffer))"
    )
    assert [python("-c", script).stdout.strip() for _ in range(2)][1] == "0"


def test_with_no_folder_for_a_cache(tmp_path):
    # A file in the way of every cache folder stops even the superuser.
    package = shutil.copytree(
        ROOT / "torchspdhg", tmp_path / "torchspdhg", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [package, *filter(lambda path: path.is_dir(), package.rglob("*"))]:
        (folder / "__pycache__").touch()
    blocked = str(package / "py.typed" / "cache")
    script = (
        "import torch, torchspdhg as tsp\n"
        "print(tsp.__file__, tsp.operators.Radon(tsp.ParallelBeam([0], 4))(torch.ones(4, 4)).sum())"
    )
    out = python(
        "-c",
        script,
        cwd=tmp_path,
        env={"HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CACHE_DIR": None},
    ).stdout
    assert str(tmp_path) in out and "16." in out
