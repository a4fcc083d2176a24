"""The ramp-filtered dual step.

The step is `σ·M`, where `M` damps the first few cosine modes along the last axis. Since `M⁻¹` is the
identity plus a term of low rank, Woodbury's identity gives the exact proximal map of weighted least
squares in this metric.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchspdhg.functionals import LeastSquares
from torchspdhg.kernels._projector import upload
from torchspdhg.operators.norms import largest_eigenvalue, seeded_normal
from torchspdhg.solver._problem import Block

_MOST_MODES = 64  # what a GPU program holds in its registers
_LANCZOS_STEPS = 5
_MARGIN = 1.15  # on the squared norm, beyond Lanczos' own residual


class Ramp:
    """The filter `M` of one block."""

    def __init__(
        self, block: Block, gains: np.ndarray, modes: Callable[[int, int], Tensor]
    ) -> None:
        """`modes(count, bins)` gives the first cosine modes, one in each row."""
        assert isinstance(block.f, LeastSquares)
        self.fit, self.A, bins = block.f, block.A, block.A.range_shape[-1]
        # Weights need a rank × rank matrix per detector line: keep that within one sinogram.
        rank = min(max(8, math.isqrt(bins)), _MOST_MODES) if self.fit.weights.ndim else _MOST_MODES
        if len(gains) > rank:
            gains = gains[:rank] / gains[rank]
        self.basis = modes(len(gains), bins)
        self.gains = upload(gains, self.basis.device, self.basis.dtype)
        self._cached: tuple[Tensor, Tensor] | None = None

    def power(self, y: Tensor, exponent: float) -> Tensor:
        """`M` to some power, applied to `y`."""
        return y + ((y @ self.basis.T) * (self.gains**exponent - 1)) @ self.basis

    def norm(self) -> float:
        """An upper estimate of `‖M^½A‖`."""
        shape = (1, *self.A.range_shape)

        def apply(y: Tensor) -> Tensor:
            return self.power(self.A.forward(self.A.transpose(self.power(y, 0.5))), 0.5)

        # The top of the spectrum is either a few smooth modes or a plateau of rough ones.
        smooth = seeded_normal((*shape[:-1], len(self.gains)), self.basis, 1) @ self.basis
        start = (
            seeded_normal(shape, self.basis) + math.sqrt(shape[-1] / len(self.gains)) * smooth + 1
        )
        small = math.prod(self.A.domain_shape) <= 64**2
        value = largest_eigenvalue(apply, start, 0.01, 12 if small else _LANCZOS_STEPS)
        return math.sqrt(_MARGIN * value)

    def coupling(self, sigma: Tensor) -> Tensor:
        """Woodbury's inner inverse, for each batch item and, with weights, each detector line."""
        if self._cached is None or self._cached[0] is not sigma:
            weights, rank = self.fit.weights, len(self.gains)
            scale, inner = weights / (weights + sigma), self.gains / (1 - self.gains)
            if weights.ndim:
                products = (self.basis.unsqueeze(1) * self.basis).flatten(0, 1)
                gram = scale.expand(*scale.shape[:-1], self.basis.shape[1]) @ products.T
                inverse = torch.linalg.inv_ex(
                    gram.unflatten(-1, (rank, rank)) + torch.diag_embed(inner)
                ).inverse
            else:
                inverse = torch.diag_embed(1 / (scale + inner))
            self._cached = sigma, inverse
        return self._cached[1]

    def change(self, y: Tensor, projection: Tensor, sigma: Tensor) -> Tensor:
        """The dual step's change of `y`."""
        weights = self.fit.weights
        scale = weights / (weights + sigma)
        plain = sigma * scale * (projection - self.fit.data) - (1 - scale) * y
        modes = ((plain @ self.basis.T).unsqueeze(-2) @ self.coupling(sigma)).squeeze(-2)
        return plain - scale * (modes @ self.basis)


def ramps_of(blocks: Sequence[Block], like: Tensor) -> list[Ramp | None]:
    """Each block's filter, if its operator asks for one and its function allows it."""

    @functools.cache  # a table for each subset would outweigh the sinogram
    def cosine_modes(count: int, bins: int) -> Tensor:
        modes = np.cos(math.pi / bins * np.outer(np.arange(count), np.arange(bins) + 0.5))
        return upload(modes / np.linalg.norm(modes, axis=1, keepdims=True), like.device, like.dtype)

    def ramp_of(block: Block) -> Ramp | None:
        usable = type(block.f) is LeastSquares and block._norm is None
        gains = block.A._low_frequency_gains() if usable else None
        return None if gains is None or not len(gains) else Ramp(block, gains, cosine_modes)

    return [ramp_of(block) for block in blocks]
