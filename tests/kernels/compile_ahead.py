"""Compiles every Triton kernel for real GPUs, and prints what each needs. Run by test_gpu.py."""

import inspect
import itertools
import json
import re
import subprocess
import sys
import tempfile

import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia import compiler
from triton.compiler import ASTSource

from torchspdhg.kernels.gpu import projectors, steps, upright, voxel_driven

BOTH = (False, True)
# The variants that need the most registers.
VARIANTS = [
    (
        projectors.trace,
        {"SOLID": BOTH, "TRANSPOSE": BOTH, "SLICES": (4,), "BLOCK": (projectors._BLOCK,)},
    ),
    (projectors.gather, {"SLICES": (4,), "BLOCK": (projectors._BLOCK,)}),
    (upright.gather_upright, {"SOLID": BOTH, "SLICES": (4,), "BLOCK": (projectors._BLOCK,)}),
    (
        voxel_driven.backproject,
        {"SOLID": (True,), "CURVED": (False,), "BLOCK": (voxel_driven._BLOCK,)},
    ),
    (
        voxel_driven.backproject,
        {"SOLID": (False,), "CURVED": (True,), "BLOCK": (voxel_driven._BLOCK,)},
    ),
    (steps.fit, {"WEIGHTED": (True,), "MODES": (64,), "BLOCK": (steps._BINS,)}),
    (
        steps.tv,
        {
            "SOLID": BOTH,
            "ISOTROPIC": (True,),
            "VARYING": BOTH,
            "MORE": (True,),
            "BLOCK": (steps._PIXELS,),
        },
    ),
]


def type_of(kernel, parameter):
    if parameter.is_constexpr:
        return "constexpr"
    if parameter.name == "reach":
        return "fp32"
    if parameter.do_not_specialize:
        return "i32"
    return (
        "*fp64"
        if kernel is projectors.trace and parameter.name not in ("image", "turned", "data")
        else "*fp32"
    )


def ptxas(architecture):
    """Triton's own, which it finds in one way or another by its version."""
    takes_number = "arch" in inspect.signature(compiler.get_ptxas).parameters
    found = compiler.get_ptxas(*[architecture] * takes_number)
    return found[0] if isinstance(found, tuple) else found.path


def spilled_bytes(ptx):
    architecture = re.search(r"\.target (\w+)", ptx)[1]
    with tempfile.TemporaryDirectory() as folder:
        with open(f"{folder}/kernel.ptx", "w") as file:  # noqa: PTH123
            file.write(ptx)
        command = [
            ptxas(int(architecture[3:5])),
            "-v",
            f"-arch={architecture}",
            file.name,
            "-o",
            f"{folder}/out",
        ]
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return sum(
        map(int, re.search(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log).groups())
    )


TARGETS = {
    "80": GPUTarget("cuda", 80, 32),
    "90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
for target in map(TARGETS.get, sys.argv[1:]):
    for kernel, choices in VARIANTS:
        for values in itertools.product(*choices.values()):
            signature = {parameter.name: type_of(kernel, parameter) for parameter in kernel.params}
            source = ASTSource(kernel, signature, dict(zip(choices, values, strict=True)))
            code = triton.compile(source, target=target, options={"enable_fp_fusion": True}).asm
            on_cuda = target.backend == "cuda"
            size, spills = (
                len(code["cubin" if on_cuda else "hsaco"]),
                spilled_bytes(code["ptx"]) if on_cuda else 0,
            )
            print(
                json.dumps(
                    {
                        "kernel": kernel.__name__,
                        "target": target.arch,
                        "bytes": size,
                        "spills": spills,
                    }
                )
            )
