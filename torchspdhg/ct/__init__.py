"""Computed tomography: scans, their preprocessing, FBP and `reconstruct`."""

from torchspdhg.ct import preprocess
from torchspdhg.ct._center import find_center
from torchspdhg.ct._fbp import fbp
from torchspdhg.ct._reconstruct import reconstruct
from torchspdhg.ct._scan import Scan

__all__ = ["Scan", "fbp", "find_center", "preprocess", "reconstruct"]
