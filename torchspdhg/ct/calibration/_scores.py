"""Which values of the geometry a finished run's residual points at.

If the parameter `pₖ` is wrong, the residual `r = b − A·x` has a part along `Jₖ = ∂(A·x)/∂pₖ`, and by
the envelope theorem `−⟨r, Jₖ⟩` is the slope of the least objective in `pₖ`. The score is the cosine of
the angle between the two, as in Rao's (1948) score test. Noise hardly raises it, so it shows a fault
that leaves the misfit near 1. It needs no solve, and one projection of a small copy for each parameter.
"""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array
from torchspdhg.ct._resampling import bin_pixels, select_views
from torchspdhg.ct.calibration._coarse import coarsened, evenly
from torchspdhg.ct.calibration._parameters import Values, changed_in_scale, reshaping
from torchspdhg.ct.checks.misfit import Solution
from torchspdhg.errors import InputError
from torchspdhg.geometry.rotating import Rotating
from torchspdhg.operators import Radon

# The most bins and views of the small copy, by the number of dimensions.
_BINS, _VIEWS = {2: 128, 3: 48}, {2: 128, 3: 48}
_FEWEST_ROWS = 3  # of the small copy of a panel
_NUDGE = 0.25  # coarse pixels, for a derivative
# Deviations, in coarse pixels, of the two blurs whose difference is compared. Finer detail is noise
# and the grid's error; coarser is what an early stop leaves. Set on seeds 3000 to 3300 of the population.
_BAND = 1.0, 4.0


@torch.no_grad()
def scores_of(solution: Solution, geometry: Rotating) -> Values:
    """Each parameter's score, from −1 to 1. A positive one asks for a higher value.

    `geometry` is that of all views. There are no scores for a panel that is too thin to be binned.
    """
    factor = math.ceil(geometry.shape[-1] / _BINS[geometry.ndim])
    sides = (*geometry.shape[1:], *solution.image.shape)
    if min(sides) < _FEWEST_ROWS * factor:
        return {}
    chosen = evenly(len(solution.views), _VIEWS[geometry.ndim])
    small = bin_pixels(select_views(solution.residual, chosen), factor)
    image = _binned(solution.image, factor)

    def projection(values: Values) -> np.ndarray:
        rays = coarsened(changed_in_scale(geometry, values), solution.views[chosen], factor)
        return as_array(Radon(rays, image.shape, factor * solution.voxel_size)(image)).astype(float)

    try:
        base, slopes = projection({}), {}
        for parameter in reshaping(geometry):
            nudged = parameter.given + _NUDGE * factor * parameter.step
            slopes[parameter.name] = projection({parameter.name: nudged}) - base
    except InputError:  # the source would lie inside the grid
        return {}
    usable = True if small.weights is None else as_array(small.weights > 0)
    # The prior lowers the contrast and blurs the edges, and a hard beam bends the values.
    harmless = [base, base - scipy.ndimage.gaussian_filter1d(base, 1.5, mode="nearest"), base**2]
    fields = np.stack([as_array(small.sinogram), *slopes.values(), *harmless]) * usable
    return dict(zip(slopes, _partial_cosines(fields, len(slopes)).tolist(), strict=True))


def _partial_cosines(fields: np.ndarray, count: int) -> np.ndarray:
    """Between the first of `(fields, views, …, bins)` and the next `count`, with the rest fitted out."""
    fine, coarse = (_blur(fields.shape[-1], width) for width in _BAND)
    fields = (fields @ (fine - coarse)).reshape(*fields.shape[:2], -1)
    # A few views, such as those along a plate, must not outweigh all the others.
    sizes = np.linalg.norm(fields[0], axis=1, keepdims=True)
    if not (np.median(sizes) > 0 and np.isfinite(fields).all()):
        return np.zeros(count)
    fields = (fields / sizes.clip(np.median(sizes))).reshape(len(fields), -1)
    fields /= np.linalg.norm(fields, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    products, kept = fields @ fields.T, count + 1
    fitted = products[:kept, kept:] @ np.linalg.pinv(products[kept:, kept:], 1e-10)
    products = products[:kept, :kept] - fitted @ products[kept:, :kept]
    lengths = np.sqrt(products.diagonal().clip(1e-12))
    return products[0, 1:] / (lengths[0] * lengths[1:])


def _blur(size: int, width: float) -> np.ndarray:
    """The matrix by which a line is multiplied from the right for a Gaussian blur."""
    return scipy.ndimage.gaussian_filter1d(np.eye(size), width, mode="nearest")


def _binned(image: Tensor, factor: int) -> Tensor:
    """Means over cubes of `factor` voxels, about the grid's middle."""
    for axis, side in enumerate(image.shape):
        image = image.narrow(axis, side % factor // 2, side // factor * factor)
        image = image.unflatten(axis, (-1, factor)).mean(axis + 1)
    return image
