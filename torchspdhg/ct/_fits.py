"""The fits of a `Model`. Each has a stand-in in weighted least squares, which sets its weight and start."""

import torch
from torch import Tensor

from torchspdhg.ct._scan import Scan
from torchspdhg.errors import InputError
from torchspdhg.functionals import L1, Functional, Huber, LeastSquares, Poisson, Transmission

_HUBER_KNEE = 1.345  # deviations, at which it is 95 % as efficient as least squares on normal noise


class Squares:
    """Least squares, and the base of the other fits."""

    #: Whether the sinogram holds line integrals, so that it can be checked and mended as such.
    attenuates = True
    #: Whether its function turns linear at a multiple of a ray's deviation.
    needs_deviation = False

    def stand_in(self, scan: Scan) -> Scan:
        """Line integrals with weights, whose least-squares problem is about this one."""
        if scan.background is not None or scan.factors is not None:
            raise InputError('background and attenuation belong to the fit "poisson"')
        return scan

    def weight_factor(self, error: Tensor) -> Tensor | float:
        """The weight over the stand-in's, if a ray of weight 1 has this error."""
        return 1.0

    def arrays(self, scan: Scan) -> list[Tensor | None]:
        """What `functional` takes, each of the sinogram's shape."""
        return [scan.sinogram, scan.weights]

    def functional(self, deviation: float, *arrays: Tensor) -> Functional:
        """The data term, if a typical ray has this `deviation`."""
        return LeastSquares(*arrays)


class Robust(Squares):
    """Huber's function."""

    needs_deviation = True

    def weight_factor(self, error: Tensor) -> float:
        return 0.8

    def functional(self, deviation: float, *arrays: Tensor) -> Functional:
        return Huber(arrays[0], _HUBER_KNEE * deviation, arrays[1])


class Absolute(Squares):
    """The sum of the errors' sizes. Its pull on the image is 1 for each ray, whatever the noise."""

    def weight_factor(self, error: Tensor) -> Tensor:
        return torch.where(error > 0, 1 / error, 0)

    def arrays(self, scan: Scan) -> list[Tensor | None]:
        return [scan.sinogram, None if scan.weights is None else scan.weights.sqrt()]

    def functional(self, deviation: float, *arrays: Tensor) -> Functional:
        return L1(*arrays)


class Emission(Squares):
    """The sinogram holds counts, whose mean is `factors·Ax + background`."""

    attenuates = False

    def arrays(self, scan: Scan) -> list[Tensor | None]:
        counts = scan.sinogram
        if (counts < 0).any():
            raise InputError(
                f'the fit "poisson" needs counts, but the sinogram falls to {float(counts.min()):.3g}'
            )
        factors = torch.ones_like(counts) if scan.factors is None else scan.factors
        background = torch.zeros_like(counts) if scan.background is None else scan.background
        return [
            counts,
            background,
            factors if scan.weights is None else factors * (scan.weights > 0),
        ]

    def stand_in(self, scan: Scan) -> Scan:
        counts, background, factors = (a for a in self.arrays(scan) if a is not None)
        # Weights that followed each count's own noise would bias the estimates.
        lines = torch.nn.functional.pad(
            counts.reshape(-1, 1, counts.shape[-1]), (2, 2), "replicate"
        )
        means = torch.nn.functional.avg_pool1d(lines, 5, 1).view_as(counts).clamp(min=0.5)
        integrals = torch.where(factors > 0, (counts - background) / factors, 0)
        return scan.replace(
            sinogram=integrals, weights=factors.square() / means, background=None, factors=None
        )

    def functional(self, deviation: float, *arrays: Tensor) -> Functional:
        return Poisson(*arrays)


class Counted(Squares):
    """The likelihood of transmitted counts, which a weighted scan has as its weights."""

    def stand_in(self, scan: Scan) -> Scan:
        if scan.weights is None:
            raise InputError(
                'the fit "transmission" needs the counts: load the scan with weighted and keep_zeros'
            )
        return super().stand_in(scan)

    def arrays(self, scan: Scan) -> list[Tensor | None]:
        assert scan.weights is not None
        return [(scan.weights - scan.pedestal).clamp(min=0), scan.weights * scan.sinogram.exp()]

    def functional(self, deviation: float, *arrays: Tensor) -> Functional:
        return Transmission(*arrays)


FITS = {
    "least-squares": Squares(),
    "huber": Robust(),
    "l1": Absolute(),
    "poisson": Emission(),
    "transmission": Counted(),
}
