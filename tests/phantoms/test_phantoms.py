import numpy as np
import pytest
import skimage.data
import torch

import torchspdhg as tsp
from torchspdhg.phantoms import Ellipses, gaussian_noise, poisson_counts, shepp_logan


def test_shepp_logan_is_scikit_images():
    assert (
        np.abs(shepp_logan(400).image().numpy() - skimage.data.shepp_logan_phantom()).mean() < 0.006
    )
    volume = shepp_logan((33, 32, 32)).image()
    assert (float(volume.min()), float(volume.max())) == (0, 1)


def test_a_disc_has_the_chords_of_a_circle():
    chords = Ellipses([[2, 0.5, 0.5, 0, 0, 0]], (20, 20)).project(
        tsp.ParallelBeam([0.3], 13, pixel_size=0.5)
    )
    assert chords[0].tolist() == pytest.approx(
        2 * np.sqrt(np.maximum(25 - np.arange(-6, 7) ** 2, 0)), abs=1e-5
    )


def test_noise_has_the_stated_size_and_repeats():
    flat = torch.full((200, 200), 50.0)
    assert float(gaussian_noise(flat, 0.1).std()) == pytest.approx(5, rel=0.02)
    counts = poisson_counts(flat, seed=2)
    assert (float(counts.mean()), float(counts.var())) == pytest.approx((50, 50), rel=0.03)
    assert torch.equal(counts, poisson_counts(flat, seed=2))
