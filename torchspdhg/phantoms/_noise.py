"""Seeded noise."""

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array, as_tensor, require_finite
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import non_negative, whole
from torchspdhg.errors import InputError


def gaussian_noise(data: ArrayLike, level: float, seed: int = 0) -> Tensor:
    """`data` plus white noise whose deviation is `level` times the peak of `data`.

    Args:
        data: An array of any shape.
        level: The noise's deviation, over the peak of the data.
        seed: Seeds the random numbers, which never come from a global generator.
    """
    data = as_tensor("data", data)
    noise = np.random.default_rng(whole("seed", seed, 0)).standard_normal(data.shape)
    return data + non_negative("level", level) * data.abs().max() * torch.from_numpy(noise).to(data)


def poisson_counts(means: ArrayLike, seed: int = 0) -> Tensor:
    """Counts with these means. For transmission, pass `photons * exp(−sinogram)`.

    Args:
        means: An array of any shape.
        seed: Seeds the random numbers, which never come from a global generator.
    """
    means = require_finite("means", as_tensor("means", means))
    if means.min() < 0:
        raise InputError("means must not be negative")
    counts = np.random.default_rng(whole("seed", seed, 0)).poisson(as_array(means))
    return torch.from_numpy(np.asarray(counts)).to(means)
