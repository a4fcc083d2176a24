"""Objects for judging an image. The weight's constants are fitted on `FITTED` and on no other."""

import numpy as np
import scipy
import torch
from common import photograph

import torchspdhg as tsp

FITTED = (
    *("head", "ellipses 1", "ellipses 2", "foam 1", "grains 1", "clouds 1", "two phases 1"),
    *("chelsea", "coffee", "page", "horse", "immunohistochemistry", "hubble_deep_field"),
)
UNSEEN = ("ellipses 7", "foam 7", "grains 7", "camera", "brick", "coins", "gravel", "grass", "moon")


def picture(name, size):
    """A made object, such as "foam 3" with its seed, or one of scikit-image's photographs."""
    kind, _, seed = name.rpartition(" ")
    if name == "head":
        return tsp.phantoms.shepp_logan(size).image()
    if kind == "ellipses":
        return tsp.phantoms.random_ellipses(size, seed=int(seed)).image()
    if not kind:
        return photograph(size, name)
    random, points = np.random.default_rng(int(seed)), np.indices((size, size)).reshape(2, -1).T
    if kind in ("foam", "grains"):
        seeds = scipy.spatial.KDTree(random.uniform(0, size, (random.integers(150, 600), 2)))
        distances, nearest = seeds.query(points, 2)
        walls = np.diff(distances)[:, 0] < size / 100
        values = walls if kind == "foam" else random.uniform(0.4, 1, seeds.n)[nearest[:, 0]]
    else:
        frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(size, 1 / size)] * 2))
        spectrum = np.fft.fft2(random.normal(size=(size, size))) / (3 + frequency) ** 1.5
        values = np.fft.ifft2(spectrum).real
        values = (values / values.std() / 6 + 0.5).clip(0)
        values = values if kind == "clouds" else 0.4 + 0.6 * (values > 0.5)
    inside = np.hypot(*(points - (size - 1) / 2).T) < 0.46 * size
    return torch.from_numpy((values.reshape(-1) * inside).reshape(size, size)).float()


def scanned(name, size, views, noise, blur=0.0):
    """A scan projected from a grid twice as fine, and its truth. `blur` correlates the noise, in bins."""
    geometry = tsp.ParallelBeam(np.arange(views) * np.pi / views, size)
    fine = picture(name, 2 * size)
    exact = tsp.operators.Radon(geometry, fine.shape, 0.5)(fine)
    errors = np.random.default_rng([size, views]).normal(size=exact.shape)
    errors = scipy.ndimage.gaussian_filter1d(errors, blur) if blur else errors
    errors = torch.from_numpy(errors / errors.std()).float() * noise * exact.max()
    return tsp.Scan(exact + errors, geometry), torch.nn.functional.avg_pool2d(fine[None], 2)[0]
