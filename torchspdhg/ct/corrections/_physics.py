"""Corrections for what the beam does beyond plain attenuation."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
import torch

from torchspdhg.base.checks import finite, positive
from torchspdhg.base.notes import Note
from torchspdhg.base.units import METRES
from torchspdhg.ct._center import estimate_center, one_plane
from torchspdhg.ct._fbp import fbp
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.checks.hardening import unevenness
from torchspdhg.ct.checks.levels import find_air
from torchspdhg.ct.checks.trials import as_trial
from torchspdhg.ct.corrections._steps import Step
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry
from torchspdhg.geometry.rotating import Rotating

_KEV_METRES = 1.23984e-9  # the wavelength at 1 keV
_BINS = 256
_STRENGTHS = np.linspace(0, 1, 201)  # the square's share of the longest path, once corrected


@dataclass(frozen=True)
class CorrectHardening(Step):
    """Replace each line integral `p` by `p + coefficient·p²`.

    Args:
        coefficient: By default, the one that makes the object's main material flattest.
    """

    coefficient: float | None = None

    def estimate(self, sample: Scan) -> "CorrectHardening":
        if self.coefficient is not None:
            return self
        plane, geometry = one_plane(sample)
        if (air := find_air(plane)) is not None:
            plane = plane - np.median(air.levels)
        return CorrectHardening(float(f"{_flattest(plane, geometry):.3g}"))

    def apply(self, scan: Scan) -> Scan:
        if self.coefficient is None:
            return self.estimate(scan).apply(scan)
        coefficient, p = finite("beam_hardening", self.coefficient), scan.sinogram
        if 1 + 2 * coefficient * float(p.max()) <= 0:
            raise InputError(
                f"beam hardening {coefficient:g} would make longer paths read lower than short ones"
            )
        note = Note(
            f"corrected beam hardening with the coefficient {coefficient:g} (--beam-hardening)",
            "step",
        )
        return scan.replace(note, sinogram=torch.addcmul(p, p.clamp(min=0), p, value=coefficient))


def _flattest(plane: np.ndarray, geometry: Rotating) -> float:
    """FBP is linear, so two images give every candidate. Edges of materials do not count."""
    if (longest := float(np.quantile(plane, 0.99))) <= 0:
        return 0.0
    scan = as_trial(np.stack([plane, plane.clip(0) ** 2 / longest]), geometry, _BINS)
    scan = scan.replace(geometry=scan.geometry.replace(center=estimate_center(scan.middle())[0]))
    first, second = fbp(scan, window="hann").numpy().astype(float)
    width = max(1.0, len(first) / 128)
    first, second = (scipy.ndimage.gaussian_filter(image, width) for image in (first, second))
    slope = np.hypot(*np.gradient(first))
    solid = scipy.ndimage.binary_erosion(
        first > 0.3 * np.quantile(first, 0.9), iterations=round(3 * width)
    )
    if solid.sum() < 30:
        raise InputError(
            "the object has no broad material to flatten; give --beam-hardening a coefficient"
        )
    flat = solid & (slope <= np.quantile(slope[solid], 0.7))

    best = min(
        _STRENGTHS[:-20],
        key=lambda share: unevenness(((1 - share) * first + share * second)[flat], 0.5),
    )
    return best / (1 - best) / longest


@dataclass(frozen=True)
class RetrievePhase(Step):
    """Paganin's filter for one material, at `energy` keV and `distance` behind the sample.

    `distance` is in the scan's unit. A stack's rows are filtered together, so a slab needs `reach`
    more of them on each side.

    Args:
        delta_over_beta: The material's ratio of refraction to absorption.
        energy: In keV.
        distance: From the sample to the detector, in the scan's unit.
    """

    delta_over_beta: float
    energy: float
    distance: float

    def width(self, geometry: Geometry, unit: str | None) -> float:
        """The filter's length, in pixels."""
        if unit is None:
            raise InputError("phase retrieval needs true lengths; give --pixel-size and --unit")
        wavelength = _KEV_METRES / positive("energy", self.energy) / METRES[unit]
        rotating = geometry.rotating()
        magnification = 1.0 if rotating is None else rotating.magnification
        distance = positive("distance", self.distance) / magnification
        area = (
            wavelength
            * distance
            * positive("delta_over_beta", self.delta_over_beta)
            / (4 * math.pi)
        )
        return math.sqrt(area) / geometry.voxel_size

    def reach(self, geometry: Geometry, unit: str | None) -> int:
        """The pixels beyond which the filter has all but ended."""
        return math.ceil(7 * self.width(geometry, unit))

    def apply(self, scan: Scan) -> Scan:
        width, data = self.width(scan.geometry, scan.unit), scan.filled()
        frames = scan.by_rows(data).unsqueeze(0).transpose(-3, -2)
        shape, frames = frames.shape, frames.reshape(-1, 1, *frames.shape[-2:])
        rows, bins = (
            min(self.reach(scan.geometry, scan.unit), 2 * side) * (side > 1) for side in shape[-2:]
        )
        down = torch.fft.fftfreq(shape[-2] + 2 * rows)[:, None]
        across = torch.fft.rfftfreq(shape[-1] + 2 * bins)
        gain = (1 / (1 + (2 * math.pi * width) ** 2 * ((down / scan.aspect) ** 2 + across**2))).to(
            data
        )
        parts = []
        for part in frames.split(max(1, 2**21 // gain.numel())):
            padded = torch.nn.functional.pad((-part).exp(), (bins, bins, rows, rows), "replicate")
            smooth = torch.fft.irfft2(torch.fft.rfft2(padded) * gain, padded.shape[-2:])
            parts.append(-smooth[..., rows : rows + shape[-2], bins : bins + shape[-1]].log())
        lines = torch.cat(parts).view(shape).transpose(-3, -2).squeeze(0)
        note = Note(
            f"retrieved the phase with δ/β = {self.delta_over_beta:g}, over {width:.2g} pixels",
            "step",
        )
        return scan.replace(note, sinogram=scan.by_rows(lines).contiguous())
