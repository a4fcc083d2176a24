"""Test objects, their exact projections, and noise."""

from torchspdhg.phantoms._ellipses import Ellipses, random_ellipses, shepp_logan
from torchspdhg.phantoms._noise import gaussian_noise, poisson_counts

__all__ = ["Ellipses", "gaussian_noise", "poisson_counts", "random_ellipses", "shepp_logan"]
