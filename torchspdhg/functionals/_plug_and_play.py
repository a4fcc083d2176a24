"""A denoiser in place of a proximal map."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_tensor, non_negative_parameter, spread
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.errors import InputError
from torchspdhg.functionals.interface import Functional, Step

Denoiser = Callable[..., ArrayLike]


class PlugAndPlay(Functional):
    """Any callable or module as the proximal map of `g`. `Problem` wraps one by itself.

    The run stops on the change of the image, and is never certified. Its objective leaves this term out.

    Args:
        denoiser: Called in every step as `denoiser(x, step)` if it needs two arguments, and otherwise as
            `denoiser(x)`. A module is given `(items, 1, *image_shape)`, and a function the images as they
            are; if that fails, each is given the other form.
        weight: Multiplies `step`. With one argument, it is the share of the denoiser's change that is
            taken, at most 1. One number, or one for each batch item.
        ndim: The number of an image's axes.
        constraint: A function whose `nearest` point is then taken, such as `NonNegative()`.

    Example:
        >>> shrink = tsp.functionals.PlugAndPlay(lambda x, step: x / (1 + step))
        >>> shrink.prox(torch.full((1, 2), 3.0), 2.0)
        tensor([[1., 1.]])
    """

    has_value = separable = False

    def __init__(
        self,
        denoiser: Denoiser,
        weight: ArrayLike = 1.0,
        ndim: int = 2,
        constraint: Functional | None = None,
    ) -> None:
        if not callable(denoiser) or isinstance(denoiser, type):
            raise InputError(f"the denoiser must be a function or a module, not {denoiser!r}")
        self.denoiser, self.weight = denoiser, non_negative_parameter("weight", weight)
        self.ndim, self.constraint = ndim, constraint
        self._takes_step = _needs_two(denoiser)
        self._by_channel = isinstance(denoiser, torch.nn.Module)
        if not self._takes_step and self.weight.max() > 1:
            raise InputError("the weight of a denoiser of one argument is a share, at most 1")

    def terms(self, v: Tensor) -> Tensor:
        return torch.zeros_like(v)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return torch.full_like(y, torch.inf)

    def nearest(self, v: Tensor) -> Tensor:
        return v if self.constraint is None else self.constraint.nearest(v)

    def prox(self, v: Tensor, step: Step) -> Tensor:
        weight = spread(self.weight, v)
        try:
            found = self._denoised(v, step * weight, self._by_channel)
        except (RuntimeError, ValueError, IndexError) as first:
            try:
                found = self._denoised(v, step * weight, not self._by_channel)
            except (RuntimeError, ValueError, IndexError):
                raise first from None
            self._by_channel = not self._by_channel
        return self.nearest(found if self._takes_step else torch.lerp(v, found, weight))

    def _denoised(self, v: Tensor, step: Tensor, by_channel: bool) -> Tensor:
        x = v.reshape(-1, 1, *v.shape[-self.ndim :]) if by_channel else v
        step = step.reshape(-1, 1, *step.shape[-self.ndim :]) if by_channel else step
        # A copy, since the denoiser may work in place.
        found = as_tensor(
            "the denoiser's output", self.denoiser(x.clone(), *[step] * self._takes_step)
        )
        if found.shape != x.shape:
            raise InputError(f"the denoiser turns shape {tuple(x.shape)} into {tuple(found.shape)}")
        return found.to(v).reshape(v.shape)


def _needs_two(denoiser: Denoiser) -> bool:
    try:
        inspect.signature(getattr(denoiser, "forward", denoiser)).bind(None)
    except TypeError:
        return True
    except ValueError:  # a built-in that tells nothing
        pass
    return False
