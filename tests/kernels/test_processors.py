"""The kernels again, in processes that compile them differently."""

import platform

import pytest

from tests.helpers import python

PLANES = "parallel_beam_matches or (fused and float32 and shape0)"
EVERY_KERNEL = (
    "beam_matches or (every_geometry_matches and dtype0) or (fused and float32) or rows_equal"
)
X86 = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs x86")


@pytest.mark.parametrize(
    ("environment", "lanes"),
    [
        pytest.param(
            {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"},
            8,
            marks=X86,
            id="avx2",
        ),
        pytest.param({"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}, 0, id="portable"),
    ],
)
def test_narrower_processors(environment, lanes):
    probe = "from torchspdhg.kernels.cpu._compile import permute_lanes; print(permute_lanes())"
    assert int(python("-c", probe, env=environment).stdout) == lanes
    run = python(
        "-m",
        "pytest",
        "-q",
        "tests/kernels/test_cpu.py",
        "tests/solver/test_engines.py",
        "-k",
        PLANES,
        env=environment,
    )
    assert " passed" in run.stdout


def test_with_bounds_checking():
    environment = {"NUMBA_BOUNDSCHECK": "1"}
    overrun = (
        "import numpy, numba; from torchspdhg.kernels.cpu._memory import store, load\n"
        "numba.njit(lambda a: store(a, 2, 4, load(a, 0, 4, 4)))(numpy.zeros(5))"
    )
    assert "IndexError" in python("-c", overrun, env=environment, check=False).stderr
    files = "tests/kernels/test_cpu.py", "tests/solver/test_engines.py"
    assert (
        " passed"
        in python("-m", "pytest", "-q", *files, "-k", EVERY_KERNEL, env=environment).stdout
    )
