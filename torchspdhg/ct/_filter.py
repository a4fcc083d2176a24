"""FBP's first half: weighting and filtering the views."""

import math
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import upload
from torchspdhg.base.checks import named
from torchspdhg.ct._redundancy import ray_weights
from torchspdhg.geometry.rotating import Rotating

_CACHED = 2**17  # padded values that the CPU transforms at a time

WINDOWS: dict[str, Any] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "hann": lambda frequency: np.cos(math.pi * frequency) ** 2,
    "gaussian": lambda frequency: np.exp(-((frequency / 0.25) ** 2)),
}


class Filter:
    """The ramp of one scan for one grid, in the type and on the device of `like`.

    The filter spreads beyond the detector, and the grid's corners need that part. So filtered views have
    `margin` more bins on each side.
    """

    def __init__(
        self,
        geometry: Rotating,
        shape: tuple[int, ...],
        voxel_size: float,
        window: str,
        like: Tensor,
    ) -> None:
        taper, bins, fans = (
            named("window", window, WINDOWS),
            geometry.shape[-1],
            geometry.fan_angles(),
        )
        reach = math.hypot(*shape[-2:]) / 2 * voxel_size / geometry.voxel_size
        nearer = min(geometry.center, bins - 1 - geometry.center)
        self.margin = min(max(math.ceil(reach - nearer), 1), 2 * bins)
        self.size = scipy.fft.next_fast_len(2 * (bins + self.margin), True)
        response = _response(geometry, self.size) * taper(scipy.fft.rfftfreq(self.size))
        spacing, shares = ray_weights(geometry, fans)
        fade = np.sin(np.linspace(0, math.pi / 2, self.margin)) ** 2
        self._response, self._slant, self._spacing, self._shares, self._fade = (
            upload(table, like.device, like.dtype)
            for table in (response, geometry.obliquity(), spacing, shares, fade)
        )
        self._ndim = geometry.ndim

    def __call__(self, data: Tensor, views: slice | np.ndarray) -> Tensor:
        """Filter `data`, which holds those `views` after any batch axes."""
        shares = self._shares[views] if len(self._shares) > 1 else self._shares
        weights, axis = self._spacing[views] * shares, -self._ndim
        weights = weights.unsqueeze(1) if self._ndim == 3 else weights
        step = len(weights)
        if data.device.type == "cpu":
            padded = data.numel() // data.shape[-1] * self.size
            step = max(1, step * _CACHED // max(padded, 1))
        parts = zip(data.split(step, axis), weights.split(step), strict=True)
        return torch.cat([self._filtered(*part) for part in parts], axis)

    def _filtered(self, data: Tensor, weights: Tensor) -> Tensor:
        margin, end = self.margin, self.margin + data.shape[-1]
        lines = data.new_zeros(*data.shape[:-1], self.size)
        measured = lines[..., margin:end].addcmul_(data, self._slant)
        # The ends fade out, so that an object wider than the detector leaves no bright rim.
        left = measured[..., :3].mean(-1, keepdim=True) * weights[..., :1]
        right = measured[..., -3:].mean(-1, keepdim=True) * weights[..., -1:]
        measured.mul_(weights)
        lines[..., :margin].addcmul_(left, self._fade)
        lines[..., end : end + margin].addcmul_(right, self._fade.flip(0))
        spectrum = torch.fft.rfft(lines).mul_(self._response)
        return torch.fft.irfft(spectrum, self.size)[..., : end + margin]


def _response(geometry: Rotating, size: int) -> np.ndarray:
    """The ramp's spectrum, from its samples in space, which gets the mean level right."""
    lag = np.abs(scipy.fft.fftfreq(size, 1 / size))
    kernel = np.where(
        np.rint(lag) % 2 == 1, -1 / (math.pi * np.maximum(lag, 1)) ** 2, 0.25 * (lag == 0)
    )
    if geometry.detector_radius < math.inf:
        angle = lag * geometry.pixel_size / geometry.detector_radius
        kernel /= np.sinc(np.minimum(angle, 0.9 * math.pi) / math.pi) ** 2
    return scipy.fft.rfft(kernel).real / geometry.voxel_size
