"""Moving views, and finding by how much they must move. Arrays are `(rows, views, bins)`."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from torchspdhg.ct.checks.levels import centers_of_mass
from torchspdhg.ct.checks.trials import as_trial, reprojection
from torchspdhg.geometry.rotating import Rotating, harmonic_waves

_ROUNDS = {48: 3, 256: 6}  # of matching, by the bins that a round works on
_SETTLED = 0.02  # bins


def moved_across(lines: Tensor, shifts: Tensor) -> Tensor:
    """Each line read at `bin + shift`. A Fourier shift neither blurs nor correlates the noise."""
    bins, margin = lines.shape[-1], math.ceil(float(shifts.abs().max())) + 8
    size = scipy.fft.next_fast_len(bins + 2 * margin + 16, True)
    left, right = lines[..., :2].mean(-1, keepdim=True), lines[..., -2:].mean(-1, keepdim=True)
    share = (torch.arange(size - bins).to(lines) - margin) / (size - bins - 2 * margin)
    closed = torch.cat([lines, torch.lerp(right, left, share.clamp(0, 1))], -1)
    phase = 2 * math.pi * torch.fft.rfftfreq(size).to(lines) * shifts.to(lines).unsqueeze(-1)
    return torch.fft.irfft(
        torch.fft.rfft(closed) * torch.polar(torch.ones_like(phase), phase), size
    )[..., :bins]


def read_at_rows(lines: Tensor, rows: Tensor) -> Tensor:
    """The lines at fractional `rows`, which broadcast to `(any, views, bins)`, by cubic interpolation."""
    below = rows.floor()
    t, shape = (rows - below).to(lines), (len(rows), *lines.shape[1:])
    weights = (
        -t * (1 - t) ** 2 / 2,
        1 + t * t * (3 * t - 5) / 2,
        t * (1 + t * (4 - 3 * t)) / 2,
        t * t * (t - 1) / 2,
    )
    out = lines.new_zeros(shape)
    for tap, weight in enumerate(weights, -1):
        index = (below.long() + tap).clamp(0, len(lines) - 1).to(lines.device)
        out.addcmul_(lines.gather(0, index.expand(shape)), weight)
    return out


def displacements(lines: np.ndarray, model: np.ndarray, reach: float) -> np.ndarray:
    """How far each view lies beyond the model's, up to `reach` bins, over all the rows."""
    # Slopes are blind to the background, and to an object that is cut off at the edge.
    slopes, wanted = (
        scipy.ndimage.gaussian_filter1d(a, 1.2, order=1, mode="nearest") for a in (lines, model)
    )
    size, fine = scipy.fft.next_fast_len(2 * lines.shape[-1], True), 16
    spectrum = (scipy.fft.rfft(slopes, size) * scipy.fft.rfft(wanted, size).conj()).sum(0)
    lags = np.arange(-round(reach * fine), round(reach * fine) + 1)
    match = scipy.fft.irfft(spectrum, size * fine)[:, lags]
    return np.where(np.ptp(match, axis=1) > 0, lags[match.argmax(1)] / fine, 0.0)


def shifts_along(profiles: np.ndarray) -> np.ndarray:
    """From each view's mass by row, `(views, rows)`, which a turn about the axis leaves alone."""
    shifts, model = np.zeros(len(profiles)), profiles[len(profiles) // 2]
    for _ in range(4):
        shifts = displacements(profiles[None], model[None, None], profiles.shape[1] / 3)
        shifts -= np.median(shifts)
        straight = moved_across(torch.from_numpy(profiles), torch.from_numpy(shifts)).numpy()
        model = straight.mean(0)
    # An object that is alike in every row has no place along the axis, and needs none.
    telling = np.diff(model).std() > 0.7 * np.diff(straight - model).std()
    return shifts * telling


def shifts_across(lines: np.ndarray, geometry: Rotating) -> np.ndarray:
    """Each view's shift from `geometry.center`, by matching it to the projection of the others."""
    angles = geometry.angles
    moves = harmonic_waves(angles)

    def anchored(shifts: np.ndarray) -> np.ndarray:
        """Without the sinusoid, which only moves the object."""
        return shifts - moves[:, 1:] @ np.linalg.lstsq(moves, shifts)[0][1:]

    centers = centers_of_mass(lines.mean(0))
    shifts = np.zeros(len(angles)) if centers is None else anchored(centers - geometry.center)
    for bins, rounds in _ROUNDS.items():
        for _ in range(rounds):
            straight = moved_across(torch.from_numpy(lines), torch.from_numpy(shifts)).numpy()
            scan = as_trial(straight, geometry, bins)
            factor, small = lines.shape[-1] // scan.geometry.shape[-1], scan.sinogram.numpy()
            # A strong weight keeps the image from taking on the views' errors.
            change = displacements(small, reprojection(scan, 6.0).numpy(), small.shape[-1] / 8)
            shifts = anchored(shifts + factor * change)
            if change.std() < _SETTLED:
                break
    return shifts
