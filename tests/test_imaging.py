import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from skimage import restoration

import torchspdhg as tsp
from tests.helpers import psnr, relative

SHARP = skimage.data.camera()[64:224, 160:320] / 255
NOISE = np.random.default_rng(0).standard_normal(SHARP.shape)


def test_deblurring_beats_wiener_and_richardson_lucy_at_their_best():
    kernel = np.outer(*[np.exp(-(np.arange(-6, 7) ** 2) / 8)] * 2)
    kernel /= kernel.sum()
    blurred = scipy.ndimage.convolve(SHARP, kernel) + 0.01 * NOISE
    # Mirrored margins spare the rivals their edge artefacts.
    padded, inside = np.pad(blurred, 32, "symmetric"), np.s_[32:-32, 32:-32]
    rivals = [restoration.wiener(padded, kernel, balance) for balance in np.geomspace(1e-4, 1, 13)]
    rivals += [
        restoration.richardson_lucy(padded.clip(0), kernel, count)
        for count in (5, 10, 20, 40, 80, 160)
    ]
    result = tsp.deblur(blurred.astype(np.float32), kernel, tol=0.01)
    assert result.converged
    assert psnr(result.image, SHARP) > max(psnr(image[inside], SHARP) for image in rivals) + 0.3


def test_denoising_agrees_with_scikit_image_and_finds_its_weight():
    noisy = SHARP + 0.08 * NOISE
    theirs = restoration.denoise_tv_chambolle(noisy, 0.05, eps=1e-9, max_num_iter=3000)
    assert relative(tsp.denoise(noisy, tv=0.05, tol=1e-5).image, theirs) < 1e-3
    assert psnr(tsp.denoise(noisy).image, SHARP) > psnr(noisy, SHARP) + 6


def test_masked_pixels_are_filled_in():
    holed = np.where(NOISE > 1, np.nan, SHARP)
    assert psnr(tsp.denoise(holed, mask=NOISE <= 1, tv=0.005, tol=0.01).image, SHARP) > 30
    with pytest.raises(tsp.InputError, match="NaN"):
        tsp.denoise(holed)
