"""The data term of transmitted counts."""

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import non_negative_parameter, quotient
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.functionals._fits import Fit
from torchspdhg.functionals.forms import DualDomain
from torchspdhg.functionals.interface import Step, barrier, every_attribute

_NEWTON_STEPS = 7  # from the right of the root they converge, to float64's precision


class Transmission(Fit):
    """The Kullback–Leibler divergence of `counts` from the means `blank·exp(−v)`.

    Zero counts are data like any other. A ray that is masked, or has no blank, has no influence.

    Args:
        counts: The measured counts, with one entry for each ray.
        blank: The mean counts with no object. It broadcasts against the counts.
        mask: False for entries that have no influence. It broadcasts against the data.
    """

    exact_prox, identity = True, every_attribute

    def __init__(self, counts: ArrayLike, blank: ArrayLike, mask: ArrayLike | None = None) -> None:
        super().__init__(counts, non_negative_parameter("blank", blank), mask)
        non_negative_parameter("counts", self.data)

    def _counts(self) -> Tensor:
        return self.data * (self.weights > 0)

    def _line_integrals(self) -> Tensor:
        """Finite for every ray, and right where both the counts and the blank are positive."""
        ratio = quotient(self.weights, self.data)
        return torch.where(ratio > 0, ratio, 1).log()

    def dual_domain(self) -> DualDomain:
        return DualDomain(torch.where(self.weights > 0, -torch.inf, self.weights), self._counts())

    def terms(self, v: Tensor) -> Tensor:
        # In this form large counts do not cancel in float32.
        excess = self._line_integrals() - v
        counts = self._counts()
        return torch.where(
            counts > 0, counts * (excess.expm1() - excess), self.weights * (-v).exp()
        )

    def conjugate_terms(self, y: Tensor) -> Tensor:
        counts = self._counts()
        mean = (counts - y).clamp(min=0)
        some = torch.special.xlog1py(mean, -quotient(y, counts).clamp(max=1)) + y * (
            1 + self._line_integrals()
        )
        none = torch.special.xlogy(mean, quotient(mean, self.weights)) - mean
        return barrier(
            (y <= counts) & ((self.weights > 0) | (y == 0)), torch.where(counts > 0, some, none)
        )

    def prox_conjugate(self, y: Tensor, step: Step) -> Tensor:
        # The mean is step·eᵗ, where eᵗ + t = goal.
        used = self.weights > 0
        goal = (self.data - y) / step + (torch.where(used, self.weights, 1) / step).log()
        t = torch.where(goal > 1, goal.clamp(min=1).log(), goal)
        for _ in range(_NEWTON_STEPS):
            growth = t.exp()
            t = t - (growth + t - goal) / (growth + 1)
        return (self.data - step * t.exp()) * used

    def nearest_dual(self, y: Tensor) -> Tensor:
        return y.clamp(max=self._counts()) * (self.weights > 0)

    def dual_step(self, like: Tensor, batch_ndim: int) -> Tensor:
        # The densest rays have the least curvature and settle last, so the mean is harmonic.
        return (1 / self._mean(1 / self.data.clamp(min=1), like, batch_ndim)).nan_to_num(0, 0)
