"""The data term of emission counts."""

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import non_negative_parameter, quotient, spread
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.functionals._fits import Fit
from torchspdhg.functionals.forms import DualDomain, FitForm
from torchspdhg.functionals.interface import Step, barrier, every_attribute

# Both were tuned on the `FITTED` scans of scripts/benchmarks/emission.py.
_BINS, _ROWS = 5, 5  # over which the counts are averaged
_LEAST_MEAN = 0.15  # of the mean count; below it the pixels of cold regions would hardly move


class Poisson(Fit):
    """The Kullback–Leibler divergence of `counts` from the means `factors·v + background`.

    A ray that is masked, or whose factor is zero, has no influence.

    Args:
        counts: The measured counts, with one entry for each ray.
        background: Emission counts that are added to each ray's mean: a number, or an array that
            broadcasts over the rays.
        factors: The share of each ray's emitted photons that is counted, likewise.
        mask: False for entries that have no influence. It broadcasts against the data.
    """

    exact_prox, identity = True, every_attribute

    def __init__(
        self,
        counts: ArrayLike,
        background: ArrayLike = 0.0,
        factors: ArrayLike = 1.0,
        mask: ArrayLike | None = None,
    ) -> None:
        super().__init__(counts, non_negative_parameter("factors", factors), mask)
        non_negative_parameter("counts", self.data)
        self.background = self._check_shape(
            "background", non_negative_parameter("background", background)
        )

    def fused_form(self) -> FitForm:
        return FitForm("poisson", self.data, self.weights)

    def dual_domain(self) -> DualDomain:
        return DualDomain(torch.where(self.weights > 0, -torch.inf, self.weights), self.weights)

    def terms(self, v: Tensor) -> Tensor:
        mean, counts = self.weights * v + self.background, self.data
        # In this form large counts do not cancel in float32.
        excess = quotient(mean - counts, counts).clamp(min=-1)
        terms = torch.where(counts > 0, counts * (excess - excess.log1p()), mean)
        return torch.where(self.weights > 0, barrier(mean >= 0, terms), 0)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        scaled = quotient(y, self.weights)
        terms = -torch.special.xlog1py(self.data, -scaled.clamp(max=1)) - self.background * scaled
        return barrier((y <= self.weights) & ((self.weights > 0) | (y == 0)), terms)

    def prox_conjugate(self, y: Tensor, step: Step) -> Tensor:
        slack = self.weights - y - step * quotient(self.background, self.weights)
        pull = step * self.data
        # The positive root of r² − slack·r − pull, by whichever formula does not cancel.
        square = slack.square() + 4 * pull
        if square.requires_grad:  # the root's slope at zero would spread NaN
            square = square.clamp(min=torch.finfo(y.dtype).tiny)
        larger = (slack.abs() + square.sqrt()) / 2
        room = torch.where(slack >= 0, larger, quotient(pull, larger))
        return (self.weights - room) * (self.weights > 0)

    def nearest_dual(self, y: Tensor) -> Tensor:
        return y.clamp(max=self.weights) * (self.weights > 0)

    def dual_step(self, like: Tensor, batch_ndim: int) -> Tensor:
        factors = self._mean(self.weights.square(), like, batch_ndim)
        return quotient(factors, self._mean(self.data, like, batch_ndim))

    def curvatures(self, like: Tensor, batch_ndim: int) -> Tensor:
        """Fisher's information `factors² / mean`, with each ray's mean taken from its neighbours' counts."""
        used = (self.weights > 0).to(like.dtype).expand_as(like)
        panel = like.ndim - batch_ndim > 2  # in a sinogram of a subset, views are no neighbours
        means = quotient(_local_mean(self.data * used, panel), _local_mean(used, panel))
        least = _LEAST_MEAN * spread(self._mean(self.data, like, batch_ndim), like)
        return quotient(self.weights.square(), means.maximum(self.background).maximum(least))


def _local_mean(values: Tensor, over_rows: bool) -> Tensor:
    """The mean over nearby bins, and perhaps rows, with zeros beyond the detector."""
    window = (_ROWS if over_rows else 1, _BINS)
    planes = values.reshape(-1, 1, values.shape[-2] if over_rows else 1, values.shape[-1])
    padded = torch.nn.functional.pad(planes, (_BINS // 2,) * 2 + (window[0] // 2,) * 2)
    return torch.nn.functional.avg_pool2d(padded, window, 1).view(values.shape)
