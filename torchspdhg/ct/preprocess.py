"""Steps between a detector's counts and a clean sinogram. Each returns a new `Scan`."""

from torchspdhg.ct._resampling import bin_pixels, crop, select_views
from torchspdhg.ct.corrections._detector import (
    from_counts,
    mask_rays,
    normalize_air,
    remove_outliers,
    suppress_rings,
)
from torchspdhg.ct.corrections._physics import CorrectHardening, RetrievePhase
from torchspdhg.ct.corrections._rings import RemoveRings
from torchspdhg.ct.corrections._steps import (
    BinPixels,
    NormalizeAir,
    RemoveOutliers,
    Step,
    SuppressRings,
    run,
)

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
