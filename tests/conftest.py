import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Triton reads this when its kernels are defined. With a GPU, the same tests run on it.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
# Tests run one to a core.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

SLOW_FILES = {"test_processors.py", "test_scripts.py", "test_against_cvxpy.py", "test_gpu.py"}


def pytest_collection_modifyitems(items):
    """The slow files go first, so that no worker is left with one at the end."""
    items.sort(key=lambda item: item.path.name not in SLOW_FILES)


@pytest.fixture
def data():
    folder = os.environ.get("TORCHSPDHG_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set TORCHSPDHG_DATA to the folder of real scans")
    return Path(folder).absolute()


@pytest.fixture
def cli(capsys):
    """Run a command, and return its exit status, output and messages."""
    from torchspdhg.cli import main

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
