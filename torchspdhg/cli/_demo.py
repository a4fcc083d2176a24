"""`torchspdhg demo`."""

import math
from typing import Any

import numpy as np

from torchspdhg.arrays.devices import require_memory
from torchspdhg.cli._parser import PHANTOM, take
from torchspdhg.cli._reconstruct import solve_and_write
from torchspdhg.ct import Scan
from torchspdhg.geometry import ParallelBeam
from torchspdhg.options import SOLVING
from torchspdhg.phantoms import gaussian_noise, shepp_logan


def phantom_scan(size: int = 256, views: int = 90, noise: float = 0.02) -> Scan:
    """Noisy exact projections of the Shepp–Logan head."""
    require_memory(64 * size * (size + views), "this phantom", "choose a smaller --size")
    geometry = ParallelBeam(np.arange(views) * math.pi / views, size)
    return Scan(gaussian_noise(shepp_logan(size).project(geometry), noise), geometry)


def run(given: dict[str, Any]) -> int:
    """As `reconstruct`, on the phantom."""
    scan = phantom_scan(**take(given, PHANTOM))
    title = f"Shepp–Logan phantom, {len(scan.geometry)} views"
    center = (scan.geometry.shape[-1] - 1) / 2
    return solve_and_write(lambda: (scan, center), title, take(given, SOLVING), given)
