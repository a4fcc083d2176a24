"""What this machine has, and whether the kernels are right on it."""

import importlib.metadata
import platform
import time
from typing import Any

import numpy as np
import torch

from torchspdhg.arrays.tensors import seeded_normal
from torchspdhg.base.version import VERSION
from torchspdhg.ct import reconstruct
from torchspdhg.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from torchspdhg.kernels import choose_backend, permute_lanes
from torchspdhg.kernels.devices import choose_device
from torchspdhg.operators import Radon
from torchspdhg.phantoms import gaussian_noise, shepp_logan

_TOLERANCE = 1e-4


def _devices() -> list[str]:
    return [
        "cpu",
        *(f"cuda:{n}" for n in range(torch.cuda.device_count())),
        *["mps"] * torch.backends.mps.is_available(),
    ]


def describe_machine() -> dict[str, Any]:
    """Versions, processor features and devices."""
    installed = {
        found.name.lower(): found.version
        for found in importlib.metadata.distributions()
        if found.name
    }
    return {
        "torchspdhg": VERSION,
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "cuda": torch.version.cuda or torch.version.hip or "none",
        **{name: installed.get(name, "not installed") for name in ("torch", "numba", "triton")},
        "simd": {16: "AVX-512", 8: "AVX2", 0: "portable"}[permute_lanes()],
        "threads": torch.get_num_threads(),
        "devices": [
            f"{name} ({torch.cuda.get_device_name(name)})" if "cuda" in name else name
            for name in _devices()
        ],
    }


def _geometries(side: int, views: int) -> dict[str, Geometry]:
    angles, far = np.arange(views) * np.pi / views, 2.0 * side
    return {
        "parallel": ParallelBeam(angles, side),
        "fan": FanBeam(angles, side, source_to_axis=far, source_to_detector=2 * far),
        "cone": ConeBeam(
            angles[::2], (side // 4, side // 4), source_to_axis=far, source_to_detector=2 * far
        ),
    }


def check_kernels(device: Any = None) -> list[dict[str, Any]]:
    """Each projector pair's error against the reference on a small case, and its time on a larger."""
    rows = []
    for where in map(choose_device, _devices() if device is None else [device]):
        # On CUDA, this also runs the checks of the fused step.
        like, backend = torch.empty(0, device=where), choose_backend("auto", where)
        for (name, small), large in zip(
            _geometries(37, 9).items(), _geometries(256, 180).values(), strict=True
        ):
            A, reference = Radon(small), Radon(small, backend="torch")
            x = seeded_normal(A.domain_shape, like)
            right = reference.T(reference(x.cpu()))
            error = float((A.T(A(x)).cpu() - right).abs().max() / right.abs().max())
            A, times = Radon(large), []
            x = like.new_ones(A.domain_shape)
            for _ in range(3):
                began = time.perf_counter()
                float(A.T(A(x)).sum())  # waits for the device
                times.append(1e3 * (time.perf_counter() - began))
            verdict = (
                "wrong"
                if not error <= _TOLERANCE
                else "no Triton"
                if where.type == "cuda" and backend != "triton"
                else "ok"
            )
            size = f"{'×'.join(map(str, A.domain_shape))}, {len(large)} views"
            rows.append(
                {
                    "device": str(where),
                    "backend": backend,
                    "beam": name,
                    "error": error,
                    "verdict": verdict,
                    "timed_on": size,
                    "pair_ms": min(times),
                }
            )
    return rows


def time_solves(device: Any = None) -> list[dict[str, Any]]:
    """A whole reconstruction of each kind on each device, after a run that compiles."""
    rows = []
    for where in map(choose_device, _devices() if device is None else [device]):
        for name, geometry in _geometries(
            *((512, 360) if where.type == "cuda" else (96, 60))
        ).items():
            phantom = shepp_logan(geometry.image_shape)
            sinogram = gaussian_noise(phantom.project(geometry), 0.01)
            reconstruct(sinogram, geometry, epochs=1, tol=0, device=where)
            if where.type == "cuda":
                torch.cuda.reset_peak_memory_stats(where)
            result = reconstruct(sinogram, geometry, device=where)
            rows.append(
                {
                    "device": str(where),
                    "beam": name,
                    "shape": geometry.image_shape,
                    "views": len(geometry),
                }
                | {
                    key: getattr(result, key)
                    for key in ("backend", "epochs", "seconds", "gap", "misfit")
                }
                | {
                    "peak_bytes": torch.cuda.max_memory_allocated(where)
                    if where.type == "cuda"
                    else None
                }
            )
    return rows
