"""Deblurring and denoising in one call."""

from typing import Any

import torch
from torch import Tensor

from torchspdhg.arrays.noise import noise_level, sample_lines
from torchspdhg.arrays.precision import full_precision
from torchspdhg.arrays.tensors import (
    as_tensor,
    detached,
    needs_gradient,
    non_negative_parameter,
)
from torchspdhg.arrays.types import ArrayLike, Device, Weight
from torchspdhg.base.checks import positive, warn
from torchspdhg.errors import InputError
from torchspdhg.functionals import Box, LeastSquares, TotalVariation
from torchspdhg.kernels.devices import place
from torchspdhg.monitors import Gap
from torchspdhg.operators import Blur, Identity, LinearOperator
from torchspdhg.solver import SPDHG, Block, Callback, Problem, Replay, Result

_LEAST_NOISE = 4e-3  # of the contrast: about the rounding of 8 bits


@full_precision()
def deblur(
    image: ArrayLike,
    kernel: ArrayLike,
    *,
    edges: str = "reflect",
    tv: Weight = "auto",
    smoothing: float = 1.0,
    mask: ArrayLike | None = None,
    lower: float = 0.0,
    upper: float = float("inf"),
    subsets: int = 1,
    epochs: int = 2000,
    tol: float = 1e-3,
    seed: int = 0,
    device: Device | None = None,
    callback: Callback | None = None,
) -> Result:
    """Minimise `½‖kernel ∗ x − image‖² + tv·Σ‖∇x‖₂`. Autograd follows the image and the weight.

    Args:
        image: It has as many axes as the kernel, after any batch axes: put colour channels first.
        kernel: The blur's taps, with as many axes as the image, centred on index `size // 2`.
        edges: What lies beyond the image: "zero", "reflect" (the edge pixel repeats) or "periodic".
        tv: The weight of total variation, in the unit of the image: a number, one for each batch item,
            or "auto".
        smoothing: Multiplies a weight that is chosen automatically.
        mask: False for pixels that are unknown, which are filled in. It broadcasts against the image.
        lower: The least value of a pixel.
        upper: The greatest.
        subsets: How many groups of rows to draw from.
        epochs: The most passes over the data.
        tol: Stop once the objective is proven to be within this share of the optimum.
        seed: Seeds the random numbers, which never come from a global generator.
        device: "auto", "cpu", "cuda" and so on; by default where the data are.
        callback: Called with the solver after each epoch. It stops the run by returning `True`.

    Example:
        >>> kernel = np.full((3, 3), 1 / 9)
        >>> blurred = tsp.operators.Blur(kernel, (32, 32))(tsp.phantoms.shepp_logan(32).image())
        >>> tsp.deblur(blurred, kernel, tol=1e-2).converged
        True
    """
    image, kernel = as_tensor("image", image), as_tensor("kernel", kernel)
    if needs_gradient(kernel):
        warn("no gradient reaches the kernel")
    if image.ndim < kernel.ndim:
        raise InputError(f"an image of shape {tuple(image.shape)} has fewer axes than the kernel")
    kernel = kernel.detach()
    A = Blur(kernel, tuple(image.shape[-kernel.ndim :]), edges)
    # A wide kernel averages the noise, so less weight serves; the power is fitted to photographs.
    mass = float(kernel.abs().sum()) or 1.0
    gain = mass * (float(torch.linalg.vector_norm(kernel)) / mass) ** 0.75
    model = _Restoration(image, A, mask, Box(lower, upper), device)
    return model.solve(tv, smoothing, gain, subsets, epochs, Gap(tol), seed, callback)


@full_precision()
def denoise(
    image: ArrayLike,
    *,
    ndim: int = 2,
    tv: Weight = "auto",
    smoothing: float = 1.0,
    mask: ArrayLike | None = None,
    lower: float = -float("inf"),
    upper: float = float("inf"),
    epochs: int = 2000,
    tol: float = 1e-3,
    device: Device | None = None,
    callback: Callback | None = None,
) -> Result:
    """Minimise `½‖x − image‖² + tv·Σ‖∇x‖₂`. Autograd follows the image and the weight.

    Args:
        image: Its last `ndim` axes are the picture, and any others a batch: put colour channels first.
        ndim: The number of an image's axes: 1, 2 or 3.
        tv: The weight of total variation, in the unit of the image: a number, one for each batch item,
            or "auto".
        smoothing: Multiplies a weight that is chosen automatically.
        mask: False for pixels that are unknown, which are filled in. It broadcasts against the image.
        lower: The least value of a pixel.
        upper: The greatest.
        epochs: The most passes over the data.
        tol: Stop once the objective is proven to be within this share of the optimum.
        device: "auto", "cpu", "cuda" and so on; by default where the data are.
        callback: Called with the solver after each epoch. It stops the run by returning `True`.

    Example:
        >>> clean = tsp.phantoms.shepp_logan(64).image()
        >>> noisy = tsp.phantoms.gaussian_noise(clean, 0.1)
        >>> bool((tsp.denoise(noisy).image - clean).norm() < 0.6 * (noisy - clean).norm())
        True
    """
    image = as_tensor("image", image)
    if ndim not in (1, 2, 3) or image.ndim < ndim:
        raise InputError(
            f"ndim must be 1, 2 or 3, and at most the image's {image.ndim} axes, not {ndim!r}"
        )
    model = _Restoration(
        image, Identity(tuple(image.shape[-ndim:])), mask, Box(lower, upper), device
    )
    return model.solve(tv, smoothing, 1.0, 1, epochs, Gap(tol), 0, callback)


def gaussian_kernel(deviation: float, image_shape: tuple[int, ...]) -> Tensor:
    """A 2D Gaussian that sums to 1, cut off at four deviations."""
    if positive("the Gaussian's deviation", deviation) > max(image_shape):
        raise InputError(f"a Gaussian of {deviation:g} pixels is wider than the picture")
    radius = int(4 * deviation + 0.5)
    profile = (-0.5 * (torch.arange(-radius, radius + 1).double() / deviation) ** 2).exp()
    return torch.outer(profile, profile) / profile.sum() ** 2


class _Restoration:
    def __init__(
        self,
        image: Tensor,
        A: LinearOperator,
        mask: ArrayLike | None,
        box: Box,
        device: Device | None,
    ) -> None:
        self.home, self.A, self.box = image.device, A, box
        self.image, self.mask = place(image, device), mask
        self.fit = LeastSquares(self.image.detach(), mask=mask)
        self.batch_ndim, self.warnings = image.ndim - len(A.domain_shape), list[dict[str, str]]()
        if image.ndim >= 3 and image.shape[-1] in (3, 4) and min(image.shape[-3:-1]) > 4:
            text = (
                f"shape {tuple(image.shape)} looks like a colour picture, whose channels would be smoothed "
                "into each other; move them to the front (numpy.moveaxis(image, -1, 0))"
            )
            self.warnings.append({"kind": "axes", "message": text})
            warn(text)

    def automatic_tv(self, gain: float) -> Tensor:
        """A share of the noise that grows as the noise nears the contrast, as a Laplace prior's does."""
        data, weights = self.fit.data, self.fit.weights
        lines = sample_lines(data, self.batch_ndim)
        noise = noise_level(lines, sample_lines(weights.expand_as(data), self.batch_ndim))
        contrast = lines.flatten(1).std(1, correction=0)
        noise = torch.maximum(noise, _LEAST_NOISE * contrast)
        share = noise / contrast
        weight = gain * noise * torch.maximum(3 * share, (0.9 * share).sqrt()).clamp(max=0.8)
        return weight.nan_to_num(0).reshape(data.shape[: self.batch_ndim])

    def solve(
        self,
        tv: Weight,
        smoothing: float,
        gain: float,
        subsets: int,
        epochs: int,
        gap: Gap,
        seed: int,
        callback: Any,
    ) -> Result:
        automatic = isinstance(tv, str) and tv == "auto"
        if not automatic and smoothing != 1:
            raise InputError("smoothing scales the automatic TV weight; give it or tv, not both")
        weight = (
            positive("smoothing", detached(smoothing)) * self.automatic_tv(gain)
            if automatic
            else non_negative_parameter("tv", tv)
        )
        if needs_gradient(smoothing):
            weight = weight * (smoothing / detached(smoothing))
        given = {"image": self.image, "weight": weight}

        def problem_of(values: dict[str, Tensor]) -> Problem:
            own = {name: values.get(name, value.detach()) for name, value in given.items()}
            blocks = Block(LeastSquares(own["image"], mask=self.mask), self.A).split(subsets)
            return Problem(
                blocks, TotalVariation(own["weight"]) if weight.any() else None, self.box
            )

        def solver_of(values: dict[str, Tensor]) -> SPDHG:
            problem = problem_of(values)
            fit = LeastSquares(values.get("image", self.fit.data), mask=self.mask)
            start = problem.g.nearest(fit.data).expand(*problem.batch_shape, *problem.shape)
            return SPDHG(problem, seed=seed, start=start)

        inputs = {name: value for name, value in given.items() if needs_gradient(value)}
        if "weight" in inputs and not weight.all():
            raise InputError("tv must be above zero to have a gradient")
        result = solver_of({}).solve(epochs, gap, callback)
        if inputs and result.ended != "diverged":
            taken = result.epochs
            Replay(inputs, solver_of, lambda _: taken).attach(result, problem_of(inputs))
        result.image, result.warnings = result.image.to(self.home), self.warnings + result.warnings
        result.settings |= {"tv": weight.tolist(), "subsets": subsets, "tol": gap.tol}
        return result
