"""FBP and the centre for scans that are given by vectors."""

import astra
import numpy as np
import pytest
import torch
from skimage.transform import radon

import torchspdhg as tsp
from tests.helpers import every_geometry, relative, turn
from torchspdhg.geometry import from_astra, from_skimage
from torchspdhg.operators import Radon


def blobs(*shape):
    axes = np.meshgrid(*(np.arange(side) - (side - 1) / 2 for side in shape), indexing="ij")
    spots = [(1, -4, 3), (-1, 3, 1)]
    squares = (
        sum((a - c) ** 2 for a, c in zip(axes, at[-len(shape) :], strict=True)) for at in spots
    )
    values = sum(np.exp(-square / 6) for square in squares)
    return torch.from_numpy(values * (values > 1e-3))


@pytest.mark.parametrize("circle", [True, False])
@pytest.mark.parametrize(
    "shape", [(28, 28), (29, 29), (28, 31), (31, 28), (29, 32), (28, 30), (31, 29)]
)
def test_scikit_image(shape, circle):
    image, theta = blobs(*shape), np.arange(0, 180, 3.0)
    sinogram = radon(image.numpy(), theta, circle=circle).T
    geometry = from_skimage(theta, sinogram.shape[1], shape)
    assert relative(Radon(geometry, shape)(image), sinogram) < 0.02
    assert relative(tsp.fbp(sinogram, geometry, image_shape=shape), image) < 0.1
    assert tsp.find_center(sinogram, geometry) == pytest.approx(sinogram.shape[1] // 2, abs=0.2)


@pytest.mark.parametrize("spacing", [1.0, 1.25])
@pytest.mark.parametrize("kind", ["cone", "parallel3d"])
def test_astra(kind, spacing):
    distances, size = ((120, 60), 1.5) if kind == "cone" else ((), 1)
    theirs = astra.create_proj_geom(kind, size, size * spacing, 16, 36, turn(60, 360), *distances)
    geometry, volume = from_astra(theirs), blobs(14, 28, 28)
    data = Radon(geometry, volume.shape, 1.0)(volume)
    assert (
        relative(tsp.fbp(data, geometry, image_shape=volume.shape, voxel_size=1.0), volume) < 0.17
    )
    assert tsp.find_center(data.roll(2, -1), geometry) == pytest.approx(19.5, abs=0.2)


@pytest.mark.parametrize("name", ["cone", "tilted", "laminography", "helical"])
def test_vectors_give_the_fbp_of_their_angles(name):
    own = every_geometry()[name]
    frames, data = own.frames(), Radon(own)(tsp.phantoms.random_ellipses(own.image_shape).image())
    middle = frames.detector + frames.along.mean() * frames.u + (own.shape[1] - 1) / 2 * frames.v
    vectors = np.hstack([frames.beam, middle, own.pixel_size * frames.u, -frames.v]).astype(
        np.float32
    )
    geometry = tsp.VectorGeometry(
        vectors, own.shape[1:], "divergent" if own.divergent else "parallel"
    )
    if name == "helical":
        with pytest.raises(tsp.InputError, match="needs a circular scan"):
            tsp.fbp(data, geometry)
        return
    found = tsp.fbp(data.flip(-2), geometry, image_shape=own.image_shape, voxel_size=1.0)
    assert relative(found, tsp.fbp(data, own)) < 1e-3
