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
        self._response, self._slant = (
            upload(table, like.device, like.dtype) for table in (response, geometry.obliquity())
        )
        self._weights, self._ndim = ray_weights(geometry, fans), geometry.ndim

    def __call__(self, data: Tensor, views: slice | np.ndarray) -> Tensor:
        """Filter `data`, which holds those `views` after any batch axes."""
        weights = np.pad(self._weights[views], ((0, 0), (self.margin, self.margin)), "edge")
        weights = weights.reshape(len(weights), *[1] * (self._ndim - 2), -1)
        padded = _extended(data * self._slant, self.margin) * upload(
            weights, data.device, data.dtype
        )
        filtered = torch.fft.irfft(torch.fft.rfft(padded, self.size) * self._response, self.size)
        return filtered[..., : padded.shape[-1]].contiguous()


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


def _extended(lines: Tensor, margin: int) -> Tensor:
    """Fade the ends out, so that an object wider than the detector leaves no bright rim."""
    fade = (
        torch.linspace(0, math.pi / 2, margin, device=lines.device, dtype=lines.dtype)
        .sin()
        .square()
    )
    left, right = (end.mean(-1, keepdim=True) for end in (lines[..., :3], lines[..., -3:]))
    return torch.cat([left * fade, lines, right * fade.flip(0)], -1)
