"""The part of the least-squares duals that lags longest, and can be set right at no cost.

The ramp filter slows the first modes along the detector. An image's mode `k` varies from view to view
with about `1.6k` harmonics at most, so `Aᵀ` all but ignores the higher ones. There the dual can take
its optimal value, the residual, and stay as feasible as it was.
"""

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import upload
from torchspdhg.geometry.rotating import harmonic_waves
from torchspdhg.solver import RunView

_HARMONICS_PER_MODE, _SPARE_HARMONICS = 2.3, 5  # with room for a fan, and for the modes' leakage


class SlowModes:
    """Collects each data block's lag from its projection, and then corrects the duals."""

    def __init__(self, solver: RunView) -> None:
        data = solver.problem.data
        ramps = [ramp for ramp in solver.sizes.ramps[: len(data)] if ramp is not None]
        spectra = [block.A.spectrum() for block in data]
        self._angles = [s.angles for s in spectra if s is not None and s.angles is not None]
        even = all(not ramp.fit.weights.ndim for ramp in ramps)
        self._ramps = ramps if even and len(ramps) == len(self._angles) == len(data) else []
        self._basis = min((ramp.basis for ramp in ramps), key=len, default=solver.x)
        self._axis, self._lags = len(solver.problem.batch_shape), list[Tensor]()

    def _lag(self, number: int, projection: Tensor, y: Tensor) -> Tensor:
        fit = self._ramps[number].fit
        return (fit.weights * (projection - fit.data) - y) @ self._basis.T

    def foreseen(self, number: int, projection: Tensor, y: Tensor) -> Tensor:
        """About what `correct` would make of one block's dual."""
        return y + 0.6 * self._lag(number, projection, y) @ self._basis if self._ramps else y

    def note(self, number: int, projection: Tensor, y: Tensor) -> None:
        """Take in the projection of block `number`. Blocks come in order."""
        if number < len(self._ramps):
            self._lags[number:] = [self._lag(number, projection, y)]

    def correct(self, duals: list[Tensor]) -> None:
        """Change the data duals in place."""
        if not self._ramps:
            return
        lags, angles = torch.cat(self._lags, self._axis), np.concatenate(self._angles)
        harmonics = (_HARMONICS_PER_MODE * np.arange(len(self._basis))).astype(
            int
        ) + _SPARE_HARMONICS
        waves = harmonic_waves(angles, harmonics[-1])
        smooth = upload(np.linalg.qr(waves)[0], lags.device, lags.dtype)
        kept = upload(np.arange(smooth.shape[1]) <= 2 * harmonics[:, None], lags.device, lags.dtype)
        lags = lags.movedim(self._axis, -1)
        rough = (lags - ((lags @ smooth) * kept) @ smooth.T).movedim(-1, self._axis)
        for y, part in zip(
            duals, rough.split([len(a) for a in self._angles], self._axis), strict=False
        ):
            y += part @ self._basis
