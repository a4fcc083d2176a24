"""Changing the duals of TV or TGV so that they add a given image, the source, to `z`.

TV needs a field `p` with `∇ᵀp = source`, which exists if the source sums to zero. An even flux carries each
layer's total along the first axis, and the gradient of a potential does the rest within a part. So the parts
depend on each other only through the layers' totals.

TGV also needs `Eᵀq = p`, where `E` is the symmetrised gradient. The diagonal of `q` is enough: `qᵢᵢ` is
minus the running sum of `pᵢ` along axis `i`. That needs `pᵢ` to sum to zero along its axis, and its
last entry, which `∇ᵀ` ignores, sees to that.
"""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array, spread


class Spreading:
    """For images of `shape`, whose source has these `totals`, one for each layer along the first axis."""

    def __init__(self, totals: Tensor, shape: tuple[int, ...]) -> None:
        self._ndim = len(shape)
        #: `p` along the first axis, at each voxel of a layer.
        self._flux = -totals.cumsum(-1) / math.prod(shape[1:])

    def absorb(self, source: Tensor, layers: slice, duals: list[Tensor]) -> None:
        """Change the `duals` on some `layers` in place: the one of TV, or the two of TGV.

        `source` is overwritten.
        """
        if len(duals) == 1:
            self._into_tv(source, layers, duals[0].unbind(-1 - self._ndim))
        else:
            self._into_tgv(source, layers, *(dual.unbind(-1 - self._ndim) for dual in duals))

    def _into_tv(self, source: Tensor, layers: slice, p: tuple[Tensor, ...]) -> None:
        axis = -self._ndim
        first, last, _ = layers.indices(self._flux.shape[-1])
        if first:
            bottom = source.select(axis, 0)
            bottom -= spread(self._flux[..., first - 1], bottom)
        if last < self._flux.shape[-1]:
            for top in (source.select(axis, -1), p[0].select(axis, -1)):
                top += spread(self._flux[..., last - 1], top)
        potential = solve_poisson(source, self._ndim)
        for axis, component in enumerate(
            p, -self._ndim
        ):  # one at a time, as it has double precision
            slope = potential.diff(dim=axis).to(source)
            component.narrow(axis, 0, slope.shape[axis]).add_(slope)

    def _into_tgv(
        self, source: Tensor, layers: slice, p: tuple[Tensor, ...], q: tuple[Tensor, ...]
    ) -> None:
        """A running sum must not cross a part's ends, so in a volume each slice has a potential of its own."""
        ndim = self._ndim
        potential = solve_poisson(source, min(ndim, 2))
        for number in range(max(ndim - 2, 0), ndim):
            changes = _closed(potential.diff(dim=number - ndim), number - ndim)
            for dual, change in zip((p[number], q[number * (ndim + 1)]), changes, strict=True):
                dual += change.to(source)
        if ndim == 3:
            for dual, change in zip((p[0], q[0]), _closed(self._flux[..., :-1], -1), strict=True):
                dual += spread(change[..., layers], dual)


def _closed(flux: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """`p` and `q` along an axis, from all of `p` but its last entry."""
    closed = torch.cat([flux, -flux.sum(axis, keepdim=True)], axis)
    return closed, -closed.cumsum(axis)


def solve_poisson(source: Tensor, ndim: int) -> Tensor:
    """The `u` with `∇ᵀ∇u = source` less its mean, over the last `ndim` axes, in float64 on the host.

    The cosine transform diagonalises `∇ᵀ∇`.
    """
    axes = tuple(range(-ndim, 0))
    waves = np.ix_(*(np.arange(size) / size for size in source.shape[-ndim:]))
    eigenvalues = np.asarray(sum(4 * np.sin(math.pi / 2 * wave) ** 2 for wave in waves))
    eigenvalues[(0,) * ndim] = math.inf
    spectrum = scipy.fft.dctn(as_array(source).astype(np.float64), axes=axes, overwrite_x=True)
    spectrum /= eigenvalues
    return torch.from_numpy(scipy.fft.idctn(spectrum, axes=axes, overwrite_x=True))
