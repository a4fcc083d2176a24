"""The ramp-filtered dual step.

The step is `σ·M`, where `M` damps the first few cosine modes along the last axis. Since `M⁻¹` is the
identity plus a term of low rank, Woodbury's identity gives the exact proximal map of weighted least
squares in this metric.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.cosines import cosine_modes
from torchspdhg.arrays.tensors import upload
from torchspdhg.functionals.forms import FitForm, fit_form
from torchspdhg.operators.norms import probable_bound
from torchspdhg.solver._problem import Block

_MOST_MODES = 64  # what a GPU program holds in its registers
_SLACK = 0.15  # of the squared norm; a tighter bound would cost more steps than it saves


class Ramp:
    """The filter `M` of one block."""

    def __init__(
        self, block: Block, gains: np.ndarray, modes: Callable[[int, int], Tensor]
    ) -> None:
        """`modes(count, bins)` gives the first cosine modes, one in each row."""
        self._block, self.A, bins = block, block.A, block.A.range_shape[-1]
        self._fit: FitForm | None = None
        self.weighted = bool(self.fit.weights.ndim)
        # Weights need a rank × rank matrix per detector line: keep that within one sinogram.
        rank = min(max(8, math.isqrt(bins)), _MOST_MODES) if self.weighted else _MOST_MODES
        if len(gains) > rank:
            gains = gains[:rank] / gains[rank]
        self.basis = modes(len(gains), bins)
        self.gains = upload(gains, self.basis.device, self.basis.dtype)
        self._cached: tuple[Tensor, Tensor] | None = None

    @property
    def fit(self) -> FitForm:
        """The block's data and weights. They are not kept, since a block in slabs reads them from disk."""
        fit = self._fit or fit_form(self._block.f.fused_form(), "squares")
        assert fit is not None
        return fit

    def for_fit(self, fit: FitForm) -> "Ramp":
        """The same filter for other data, such as some of the block's rows."""
        twin = copy.copy(self)
        vars(twin).update(_fit=fit, _cached=None)
        return twin

    def power(self, y: Tensor, exponent: float) -> Tensor:
        """`M` to some power, applied to `y`."""
        return y + ((y @ self.basis.T) * (self.gains**exponent - 1)) @ self.basis

    def norm(self) -> float:
        """A bound on `‖M^½A‖`, with the chance of failure of `probable_bound`."""
        shape = (1, *self.A.range_shape)

        def apply(y: Tensor) -> Tensor:
            return self.power(self.A.gram(self.power(y, 0.5)), 0.5)

        return math.sqrt(probable_bound(apply, shape, self.basis, _SLACK))

    def coupling(self, sigma: Tensor) -> Tensor:
        """Woodbury's inner inverse, for each batch item and, with weights, each detector line."""
        if self._cached is None or self._cached[0] is not sigma:
            self._cached = sigma, inner_inverse(self.basis, self.gains, self.fit.weights, sigma)
        return self._cached[1]

    def change(self, y: Tensor, projection: Tensor, sigma: Tensor) -> Tensor:
        """The dual step's change of `y`."""
        fit = self.fit
        scale = fit.weights / (fit.weights + sigma)
        plain = sigma * scale * (projection - fit.data) - (1 - scale) * y
        modes = ((plain @ self.basis.T).unsqueeze(-2) @ self.coupling(sigma)).squeeze(-2)
        return plain - scale * (modes @ self.basis)


def inner_inverse(basis: Tensor, gains: Tensor, weights: Tensor, sigma: Tensor) -> Tensor:
    """`Ramp.coupling`. Leading axes may run over blocks that have the same `basis`."""
    scale, inner = weights / (weights + sigma), gains / (1 - gains)
    if not weights.ndim:
        return torch.diag_embed(1 / (scale + inner))
    products = (basis.unsqueeze(1) * basis).flatten(0, 1)
    gram = scale.expand(*scale.shape[:-1], basis.shape[1]) @ products.T
    gram = gram.unflatten(-1, (len(basis), len(basis))) + torch.diag_embed(inner)
    return torch.linalg.inv_ex(gram).inverse.mT  # symmetric, and comes stored by columns


def ramps_of(blocks: Sequence[Block], like: Tensor) -> list[Ramp | None]:
    """Each block's filter, if its operator asks for one and its function allows it."""

    @functools.cache  # a table for each subset would outweigh the sinogram
    def modes(count: int, bins: int) -> Tensor:
        return upload(cosine_modes(count, bins), like.device, like.dtype)

    def ramp_of(block: Block) -> Ramp | None:
        usable = fit_form(block.f.fused_form(), "squares") and block.given_norm is None
        spectrum = block.A.spectrum() if usable and not block.by_rows else None
        return Ramp(block, spectrum.gains, modes) if spectrum and len(spectrum.gains) else None

    return [ramp_of(block) for block in blocks]
