"""Computed tomography: scans, their corrections, FBP, the model, the plan and `reconstruct`."""

from torchspdhg.ct import preprocess
from torchspdhg.ct._center import find_center
from torchspdhg.ct._fbp import fbp, has_fbp
from torchspdhg.ct._model import OPTIONS as MODEL_OPTIONS
from torchspdhg.ct._model import Model
from torchspdhg.ct._reconstruct import reconstruct
from torchspdhg.ct._rows import Rows
from torchspdhg.ct._scan import NoUsableRay, Scan, as_scan, with_emission
from torchspdhg.ct._trial import trial_solve
from torchspdhg.ct._validate import held_out_error, split
from torchspdhg.ct.checks.levels import listed
from torchspdhg.ct.checks.signs import signs_of

__all__ = [
    "MODEL_OPTIONS",
    "Model",
    "NoUsableRay",
    "Rows",
    "Scan",
    "as_scan",
    "fbp",
    "find_center",
    "has_fbp",
    "held_out_error",
    "listed",
    "preprocess",
    "reconstruct",
    "signs_of",
    "split",
    "trial_solve",
    "with_emission",
]
