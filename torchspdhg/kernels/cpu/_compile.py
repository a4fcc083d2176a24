"""Compiling kernels: Numba's options, its cache, and the processor's vector width."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.codegen import get_host_cpu_features

# Full fastmath would let the compiler assume that no NaN occurs.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}

inline = numba.njit(inline="always", **_OPTIONS)


@functools.cache
def permute_lanes() -> int:
    """How many floats one register can permute: 16 with AVX-512, 8 with AVX2, else 0."""
    chosen = numba.config.CPU_FEATURES
    features = (get_host_cpu_features() if chosen is None else chosen).split(",")
    return 16 if "+avx512f" in features else 8 if "+avx2" in features else 0


def vector_lanes() -> int:
    """The width for kernels that need no permute."""
    return permute_lanes() or 4


@functools.cache
def _fingerprint() -> str:
    """Numba's cache notices neither edits to other files nor the bounds-check setting."""
    digest = hashlib.sha256(str(numba.config.BOUNDSCHECK).encode())
    folder = Path(__file__).parent
    for source in [*sorted(folder.glob("_*.py")), folder.parent / "_rays.py"]:
        digest.update(source.read_bytes())
    return digest.hexdigest()[:10]


def kernel(*variant: object) -> Callable[[Any], Any]:
    """Compile a serial kernel that frees the GIL; `variant` lists the constants it closes over.

    It must close over no other compiled function, or the cache would miss in every process.
    """

    def decorate(function: Any) -> Any:
        # Closures of one name would share a symbol once loaded from the cache.
        function.__qualname__ = "_".join([function.__name__, *map(str, variant), _fingerprint()])
        try:
            return numba.njit(cache=True, **_OPTIONS)(function)
        except RuntimeError:  # no folder can hold the cache
            return numba.njit(**_OPTIONS)(function)

    return decorate
