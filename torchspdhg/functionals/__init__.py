"""Convex functions with their conjugates and proximal maps, and the regularisers made of them."""

from torchspdhg.functionals._base import Functional
from torchspdhg.functionals._constraints import Box, NonNegative, Support, Zero
from torchspdhg.functionals._fits import L1, L2, Equality, Hinge, Huber, LeastSquares
from torchspdhg.functionals._poisson import Poisson
from torchspdhg.functionals._regularizers import (
    TGV,
    DirectionalTV,
    HuberTV,
    Regularizer,
    TotalVariation,
)
from torchspdhg.functionals._tv_prox import TVProx

__all__ = [
    "L1",
    "L2",
    "TGV",
    "Box",
    "DirectionalTV",
    "Equality",
    "Functional",
    "Hinge",
    "Huber",
    "HuberTV",
    "LeastSquares",
    "NonNegative",
    "Poisson",
    "Regularizer",
    "Support",
    "TVProx",
    "TotalVariation",
    "Zero",
]
