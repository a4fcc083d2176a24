"""Steps between a detector's counts and a clean sinogram. Each returns a new `Scan`."""

from torchspdhg.ct._corrections import (
    bin_pixels,
    crop,
    from_counts,
    mask_rays,
    normalize_air,
    remove_outliers,
    select_views,
    suppress_rings,
)
from torchspdhg.ct._physics import CorrectHardening, RetrievePhase
from torchspdhg.ct._rings import RemoveRings
from torchspdhg.ct._steps import BinPixels, NormalizeAir, RemoveOutliers, Step, SuppressRings, run

__all__ = [
    "BinPixels",
    "CorrectHardening",
    "NormalizeAir",
    "RemoveOutliers",
    "RemoveRings",
    "RetrievePhase",
    "Step",
    "SuppressRings",
    "bin_pixels",
    "crop",
    "from_counts",
    "mask_rays",
    "normalize_air",
    "remove_outliers",
    "run",
    "select_views",
    "suppress_rings",
]
