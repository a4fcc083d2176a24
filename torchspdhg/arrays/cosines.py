"""The orthonormal cosine transform (DCT-II) of slices, on any device."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import upload


class CosineTransform:
    """For tensors like `like`, over the last two axes. A result lasts until the next call.

    torch has no DCT. The CPU takes SciPy's, and a GPU multiplies by the transform's matrices.
    """

    def __init__(self, like: Tensor) -> None:
        sides = () if like.device.type == "cpu" else like.shape[-2:]
        self._matrices = [upload(cosine_modes(n, n), like.device, like.dtype) for n in sides]
        # Along the columns, SciPy is twice as fast if a row is an odd number of cache lines.
        width, line = like.shape[-1], 16  # floats
        pitch = (width // (2 * line) + 1) * 2 * line + line
        self._buffer = like if sides else like.new_empty(*like.shape[:-1], pitch)[..., :width]

    def __call__(self, image: Tensor, inverse: bool = False) -> Tensor:
        if self._matrices:
            rows, columns = (matrix.T if inverse else matrix for matrix in self._matrices)
            return rows @ image @ columns.T
        if image.data_ptr() != self._buffer.data_ptr():
            image = self._buffer.copy_(image)
        transform, workers = scipy.fft.idctn if inverse else scipy.fft.dctn, torch.get_num_threads()
        found = transform(
            image.numpy(), axes=(-2, -1), norm="ortho", overwrite_x=True, workers=workers
        )
        return torch.from_numpy(found)


def cosine_modes(count: int, size: int) -> np.ndarray:
    """The first `count` rows of the transform's matrix for lines of this `size`."""
    modes = np.cos(math.pi / size * np.outer(np.arange(count), np.arange(size) + 0.5))
    return modes / np.linalg.norm(modes, axis=1, keepdims=True)
