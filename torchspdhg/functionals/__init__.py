"""Convex functions with their conjugates and proximal maps, and the regularisers made of them."""

from torchspdhg.functionals._constraints import Box, NonNegative, Support, Zero
from torchspdhg.functionals._constraints import OnImage as OnImage
from torchspdhg.functionals._fits import L1, L2, Equality, Hinge, Huber, LeastSquares
from torchspdhg.functionals._plug_and_play import Denoiser as Denoiser
from torchspdhg.functionals._plug_and_play import PlugAndPlay
from torchspdhg.functionals._poisson import Poisson
from torchspdhg.functionals._regularizers import (
    TGV,
    DirectionalTV,
    HuberTV,
    Regularizer,
    TotalVariation,
    Wavelet,
)
from torchspdhg.functionals._transmission import Transmission
from torchspdhg.functionals._tv_prox import TVProx
from torchspdhg.functionals.forms import DualDomain
from torchspdhg.functionals.interface import Functional

__all__ = [
    "L1",
    "L2",
    "TGV",
    "Box",
    "DirectionalTV",
    "DualDomain",
    "Equality",
    "Functional",
    "Hinge",
    "Huber",
    "HuberTV",
    "LeastSquares",
    "NonNegative",
    "PlugAndPlay",
    "Poisson",
    "Regularizer",
    "Support",
    "TVProx",
    "TotalVariation",
    "Transmission",
    "Wavelet",
    "Zero",
]
