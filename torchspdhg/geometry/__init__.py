"""What was measured where."""

from torchspdhg.geometry._base import Frames as Frames
from torchspdhg.geometry._base import Geometry
from torchspdhg.geometry._base import binned_count as binned_count
from torchspdhg.geometry._cone import ConeBeam
from torchspdhg.geometry._convert import from_astra, from_skimage, from_tomopy
from torchspdhg.geometry._fan import FanBeam
from torchspdhg.geometry._laminography import Laminography
from torchspdhg.geometry._parallel import ParallelBeam
from torchspdhg.geometry._vectors import VectorGeometry

__all__ = [
    "ConeBeam",
    "FanBeam",
    "Geometry",
    "Laminography",
    "ParallelBeam",
    "VectorGeometry",
    "from_astra",
    "from_skimage",
    "from_tomopy",
]
