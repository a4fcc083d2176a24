"""The kernels again, in processes that compile them differently."""

import platform
import re

import llvmlite.binding as llvm
import pytest

from tests.helpers import python
from torchspdhg.kernels import permute_lanes

PLANES = "parallel_beam_matches or (kernels_add and float32) or (fused and float32 and shape0)"
EVERY_KERNEL = (
    "beam_matches or (every_geometry_matches and dtype0) or (fused and float32) or rows_equal"
    " or kernels_add or level_with"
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
    if lanes == permute_lanes():
        pytest.skip("the other tests run these very kernels")
    probe = "from torchspdhg.kernels.cpu._compile import permute_lanes; print(permute_lanes())"
    assert int(python("-c", probe, env=environment).stdout) == lanes
    run = python(
        "-m",
        "pytest",
        "-q",
        "tests/kernels/test_cpu.py",
        "tests/kernels/test_voxel_driven.py",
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
    files = (
        "tests/kernels/test_cpu.py",
        "tests/kernels/test_voxel_driven.py",
        "tests/solver/test_engines.py",
    )
    assert (
        " passed"
        in python("-m", "pytest", "-q", *files, "-k", EVERY_KERNEL, env=environment).stdout
    )


@X86
def test_the_portable_kernels_compile_for_aarch64(tmp_path):
    generic = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    python("tests/kernels/cross_compile.py", tmp_path, env=generic)
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine(opt=1)
    assembly = {}
    for path in tmp_path.glob("*.ll"):
        code = path.read_text(encoding="utf-8")
        # LLVM has already lowered Numba's reference count for this processor, which is no code of ours.
        code = re.sub(
            r".*llvm\.x86\.atomic.*",
            lambda m: m[0].replace("llvm.x86.", "").replace(" immarg", ""),
            code,
        )
        assert "llvm.x86" not in code
        module = llvm.parse_assembly(code)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        assembly.setdefault(path.name.partition("-")[0], []).append(machine.emit_assembly(module))
    assert {"trace", "sweep", "_fit", "_dual", "dense_steps", "backproject_gathering"} <= set(
        assembly
    )
    for variant in assembly["trace"]:
        assert re.search(r"f(mla|mul)\s+v\d+\.4s", variant)  # in vector registers
