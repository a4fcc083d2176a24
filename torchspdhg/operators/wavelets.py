"""Haar's wavelets at every shift, which leave no blocks in an image."""

import torch
from torch import Tensor

from torchspdhg.operators._base import LinearOperator

_FADE = 0.25  # a level's weight over that of the next finer one, whose details are half as wide


class HaarDetails(LinearOperator):
    """The details of `levels` scales, `2ⁿ − 1` bands of each for `n` axes. The image wraps around."""

    exact_transpose = True

    def __init__(self, shape: tuple[int, ...], levels: int) -> None:
        self._levels, self._bands = levels, 2 ** len(shape) - 1
        super().__init__(shape, (levels * self._bands, *shape))

    def forward(self, x: Tensor) -> Tensor:
        details = []
        for level in range(self._levels):
            bands = x.unsqueeze(1)
            for axis in range(2, bands.ndim):
                beyond = bands.roll(-(2**level), axis)
                bands = torch.cat([bands + beyond, bands - beyond], 1).div_(2)
            x = bands.select(1, 0)
            details.append(bands.narrow(1, 1, self._bands) * _FADE**level)
        return torch.cat(details, 1)

    def transpose(self, y: Tensor) -> Tensor:
        x = torch.zeros_like(y.narrow(1, 0, 1))
        for level in reversed(range(self._levels)):
            x = torch.cat([x, y.narrow(1, level * self._bands, self._bands) * _FADE**level], 1)
            for axis in reversed(range(2, x.ndim)):
                smooth, rough = x.chunk(2, 1)
                x = (smooth + rough).add_((smooth - rough).roll(2**level, axis)).div_(2)
        return x.squeeze(1)

    def norm_bound(self) -> float:
        return 1.0  # with the coarsest band and no fading, it would be a tight frame

    def identity(self) -> object:
        return self.domain_shape, self._levels
