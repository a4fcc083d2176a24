"""The part of the least-squares duals that lags longest, and can be set right at no cost.

The ramp filter slows the first modes along the detector. An image's mode `k` varies from view to view
with about `1.6k` harmonics at most, so `Aᵀ` all but ignores the higher ones. There the dual can take
its optimal value, the residual, and stay as feasible as it was.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import upload
from torchspdhg.functionals.forms import FitForm
from torchspdhg.geometry.rotating import harmonic_waves
from torchspdhg.solver import RunView
from torchspdhg.storage import RayPart

_HARMONICS_PER_MODE, _SPARE_HARMONICS = 2.3, 5  # with room for a fan, and for the modes' leakage


class SlowModes:
    """Collects the lag of each part of the data's duals from its projection, and then corrects them."""

    def __init__(self, solver: RunView) -> None:
        data = solver.problem.data
        ramps = [ramp for ramp in solver.sizes.ramps[: len(data)] if ramp is not None]
        spectra = [block.A.spectrum() for block in data]
        self._angles = [s.angles for s in spectra if s is not None and s.angles is not None]
        even = not any(ramp.weighted for ramp in ramps)
        self._active = even and len(ramps) == len(self._angles) == len(data)
        self._basis = min((ramp.basis for ramp in ramps), key=len, default=solver.problem.like)
        self._axis = len(solver.problem.batch_shape)
        #: For each band of rows, each block's lag; and then the part of it that is to be made up.
        self._lags: dict[range | None, list[Tensor]] = defaultdict(list)
        self._rough: dict[range | None, Sequence[Tensor]] = {}

    def _lag(self, rays: RayPart, projection: Tensor, y: Tensor) -> Tensor:
        fit = rays.f.fused_form()
        assert isinstance(fit, FitForm)
        return (fit.weights * (projection - fit.data) - y) @ self._basis.T

    def foreseen(self, rays: RayPart, projection: Tensor, y: Tensor) -> Tensor:
        """About what `corrected` would make of a part's dual."""
        return y + 0.6 * self._lag(rays, projection, y) @ self._basis if self._active else y

    def note(self, rays: RayPart, projection: Tensor, y: Tensor) -> None:
        """Take in a part's projection. Blocks come in order."""
        if self._active:
            self._lags[rays.rows][rays.number :] = [self._lag(rays, projection, y)]
            self._rough = {}

    def corrected(self, rays: RayPart, y: Tensor) -> Tensor:
        """A part's dual, changed in place, once every block has been noted."""
        if not self._active:
            return y
        if rays.rows not in self._rough:
            self._rough[rays.rows] = self._high_harmonics(self._lags.pop(rays.rows))
        return y.add_(self._rough[rays.rows][rays.number] @ self._basis)

    def _high_harmonics(self, each: list[Tensor]) -> Sequence[Tensor]:
        lags = torch.cat(each, self._axis).movedim(self._axis, -1)
        modes = np.arange(len(self._basis))
        harmonics = (_HARMONICS_PER_MODE * modes).astype(int) + _SPARE_HARMONICS
        waves = harmonic_waves(np.concatenate(self._angles), harmonics[-1])
        smooth = upload(np.linalg.qr(waves)[0], lags.device, lags.dtype)
        kept = upload(np.arange(smooth.shape[1]) <= 2 * harmonics[:, None], lags.device, lags.dtype)
        rough = (lags - ((lags @ smooth) * kept) @ smooth.T).movedim(-1, self._axis)
        return rough.split([len(angles) for angles in self._angles], self._axis)
