"""Corrections for what the beam does beyond plain attenuation."""

from dataclasses import dataclass

import numpy as np
import scipy
import torch

from torchspdhg.base.checks import finite
from torchspdhg.base.notes import Note
from torchspdhg.ct._center import estimate_center, one_plane
from torchspdhg.ct._fbp import fbp
from torchspdhg.ct._scan import Scan
from torchspdhg.ct._steps import Step
from torchspdhg.ct.checks.levels import find_air
from torchspdhg.ct.checks.trials import as_trial
from torchspdhg.errors import InputError
from torchspdhg.geometry.rotating import Rotating

_BINS = 256
_STRENGTHS = np.linspace(0, 1, 201)  # the square's share of the longest path, once corrected


@dataclass(frozen=True)
class CorrectHardening(Step):
    """Replace each line integral `p` by `p + coefficient·p²`.

    With no `coefficient`, it is the one that makes the object's main material flattest.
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

    def unevenness(strength: float) -> float:
        """The width of the narrowest range that holds half the values: those of the main material."""
        values = np.sort(((1 - strength) * first + strength * second)[flat])
        half = len(values) // 2
        return float(
            ((values[half : 2 * half] - values[:half]) / np.abs(values[half // 2 :][:half])).min()
        )

    best = min(_STRENGTHS[:-20], key=unevenness)
    return best / (1 - best) / longest
