"""`torchspdhg demo`."""

import math
from typing import Any

import numpy as np

from torchspdhg.arrays.devices import require_memory
from torchspdhg.base.files import refuse_clashes
from torchspdhg.cli._messages import progress
from torchspdhg.cli._outputs import (
    check_outputs,
    conclude,
    draw,
    facts_of,
    named_inputs,
    outputs_of,
)
from torchspdhg.cli._parser import PHANTOM, take
from torchspdhg.ct import Scan, reconstruct
from torchspdhg.geometry import ParallelBeam
from torchspdhg.io import save, with_arrays
from torchspdhg.monitors import Change
from torchspdhg.options import SOLVING
from torchspdhg.phantoms import gaussian_noise, shepp_logan


def phantom_scan(size: int = 256, views: int = 90, noise: float = 0.02) -> Scan:
    """Noisy exact projections of the Shepp–Logan head."""
    require_memory(64 * size * (size + views), "this phantom", "choose a smaller --size")
    geometry = ParallelBeam(np.arange(views) * math.pi / views, size)
    return Scan(gaussian_noise(shepp_logan(size).project(geometry), noise), geometry)


def run(given: dict[str, Any]) -> int:
    """As `reconstruct`, on the phantom."""
    options, overwrite = take(given, SOLVING), bool(given["overwrite"])
    refuse_clashes(outputs_of(given), named_inputs(given, options))
    check_outputs(given)
    scan = phantom_scan(**take(given, PHANTOM))
    with progress(bool(given["quiet"])) as callback:
        monitors, options = (
            [Change()] if given["plot"] else [],
            {"device": "auto"} | with_arrays(options),
        )
        result = reconstruct(scan, monitors=monitors, callback=callback, **options)
    if given["output"]:
        save(result, given["output"], overwrite=overwrite)
    draw(scan, result, f"Shepp–Logan phantom, {len(scan.geometry)} views", given)
    return conclude(result, given, facts_of(result, (scan.geometry.shape[-1] - 1) / 2))
