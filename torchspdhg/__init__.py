"""Image reconstruction with SPDHG: no tuning, and a certified distance from the optimum."""

import importlib
from typing import TYPE_CHECKING, Any

from torchspdhg.base.notes import Note
from torchspdhg.base.version import VERSION as __version__
from torchspdhg.errors import InputError, TorchspdhgError, TorchspdhgWarning

if TYPE_CHECKING:
    from torchspdhg import functionals, geometry, monitors, operators, phantoms, problems
    from torchspdhg.batch import reconstruct_batch
    from torchspdhg.ct import Model, Scan, fbp, find_center, preprocess, reconstruct
    from torchspdhg.geometry import ConeBeam, FanBeam, Laminography, ParallelBeam, VectorGeometry
    from torchspdhg.imaging import deblur, denoise
    from torchspdhg.io import load, load_result, readers, save
    from torchspdhg.lab import sweep, tune
    from torchspdhg.solver import SPDHG, Block, Problem, Result, sampling, steps

# Names load on first use, so that the command line can answer without importing torch.
_HOMES = {
    "": "functionals geometry monitors operators phantoms problems",
    ".batch": "reconstruct_batch",
    ".ct": "Model Scan fbp find_center preprocess reconstruct",
    ".geometry": "ConeBeam FanBeam Laminography ParallelBeam VectorGeometry",
    ".imaging": "deblur denoise",
    ".io": "load load_result readers save",
    ".lab": "sweep tune",
    ".solver": "SPDHG Block Problem Result sampling steps",
}

__all__ = [
    "SPDHG",
    "Block",
    "ConeBeam",
    "FanBeam",
    "InputError",
    "Laminography",
    "Model",
    "Note",
    "ParallelBeam",
    "Problem",
    "Result",
    "Scan",
    "TorchspdhgError",
    "TorchspdhgWarning",
    "VectorGeometry",
    "__version__",
    "deblur",
    "denoise",
    "fbp",
    "find_center",
    "functionals",
    "geometry",
    "load",
    "load_result",
    "monitors",
    "operators",
    "phantoms",
    "preprocess",
    "problems",
    "readers",
    "reconstruct",
    "reconstruct_batch",
    "sampling",
    "save",
    "steps",
    "sweep",
    "tune",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            module = importlib.import_module(home or f".{name}", __name__)
            return getattr(module, name) if home else module
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
