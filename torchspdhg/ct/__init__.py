"""Computed tomography: scans, their preprocessing, FBP, the model and `reconstruct`."""

from torchspdhg.ct import preprocess
from torchspdhg.ct._center import estimate_center, find_center, middle_rows
from torchspdhg.ct._checkpoints import checkpointing
from torchspdhg.ct._defaults import grid_for, memory_needed
from torchspdhg.ct._fbp import fbp, has_fbp
from torchspdhg.ct._model import OPTIONS as MODEL_OPTIONS
from torchspdhg.ct._model import Model
from torchspdhg.ct._reconstruct import described, reconstruct
from torchspdhg.ct._scan import NoUsableRay, Scan, as_scan, with_emission
from torchspdhg.ct._validate import held_out_error, split
from torchspdhg.ct.checks.levels import listed
from torchspdhg.ct.checks.signs import signs_of
from torchspdhg.ct.corrections._mends import Mends
from torchspdhg.ct.corrections._rings import can_remove_rings, center_despite_rings
from torchspdhg.ct.corrections._steps import checked_steps
from torchspdhg.ct.corrections._survey import Survey

__all__ = [
    "MODEL_OPTIONS",
    "Mends",
    "Model",
    "NoUsableRay",
    "Scan",
    "Survey",
    "as_scan",
    "can_remove_rings",
    "center_despite_rings",
    "checked_steps",
    "checkpointing",
    "described",
    "estimate_center",
    "fbp",
    "find_center",
    "grid_for",
    "has_fbp",
    "held_out_error",
    "listed",
    "memory_needed",
    "middle_rows",
    "preprocess",
    "reconstruct",
    "signs_of",
    "split",
    "with_emission",
]
