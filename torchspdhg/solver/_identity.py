"""What makes two runs the same run, as far as a checkpoint is concerned."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.digest import digest
from torchspdhg.arrays.tensors import seeded_normal
from torchspdhg.functionals import Functional
from torchspdhg.operators import LinearOperator
from torchspdhg.solver._problem import Problem


@dataclass(frozen=True, eq=False)
class Identity:
    """An exact digest of all that states its identity, and probes of the behaviour of the rest."""

    digest: str
    probes: np.ndarray

    @property
    def exact(self) -> bool:
        """Whether nothing had to be probed. Only then may a stored bound be trusted."""
        return not len(self.probes)

    def matches(self, stored_digest: str, stored_probes: np.ndarray) -> bool:
        """Whether a checkpoint's digest and probes are these."""
        return (
            stored_digest == self.digest
            and stored_probes.shape == self.probes.shape
            and bool(np.allclose(self.probes, stored_probes, 1e-4, 0, equal_nan=True))
        )


def _sums(values: Tensor) -> list[float]:
    """Two numbers that change with the values, and hardly with rounding."""
    values = values.detach().nan_to_num(0, 1, -1)
    half = seeded_normal(tuple(values.shape), values, 1).sign().clamp(min=0)
    return [float(values.abs().sum()), float((values * half).abs().sum())]


def _settings(choice: object) -> tuple[str, str | None]:
    fields = dataclasses.fields(choice) if dataclasses.is_dataclass(choice) else ()
    return type(choice).__qualname__, digest([getattr(choice, field.name) for field in fields])


@torch.no_grad()
def identity_of(
    problem: Problem,
    chances: np.ndarray,
    seed: int = 0,
    sampling: object = None,
    rule: object = None,
) -> Identity:
    """The identity of a run on this problem, with each block's probability of being drawn."""
    probes: list[float] = []

    def of_function(f: Functional, shape: tuple[int, ...]) -> object:
        if (stated := f.identity()) is not None and (known := digest(stated)):
            return type(f).__qualname__, known
        noise = problem.zeros(shape) + seeded_normal(shape, problem.like)
        for scale in (1e-3, 1.0, 1e3):
            probes.extend(_sums(f.terms(scale * noise)) + _sums(f.conjugate_terms(scale * noise)))
        return type(f).__qualname__, f.arrays()

    def of_operator(A: LinearOperator) -> object:
        if (stated := A.identity()) is not None and (known := digest(stated)):
            return type(A).__qualname__, known
        probes.extend(_sums(A(seeded_normal(A.domain_shape, problem.like))))
        return type(A).__qualname__, A.domain_shape, A.range_shape

    blocks = [
        (of_function(b.f, b.A.range_shape), of_operator(b.A), b.given_norm, b.by_rows)
        for b in problem.blocks
    ]
    method = seed, _settings(sampling), _settings(rule), len(problem.data), str(problem.like.dtype)
    own = problem.shape, *(block.A.range_shape for block in problem.blocks)
    shapes = [(*problem.batch_shape, *shape) for shape in own]
    chances = np.round(np.log(chances), 3) + 0.0  # some come from iterated norms
    found = digest([blocks, of_function(problem.g, problem.shape), method, shapes, chances])
    assert found is not None
    return Identity(found, np.array(probes))


@torch.no_grad()
def probes_of(problem: Problem) -> list[float]:
    """Sums of the problem's arrays, and of what its operators make of a random image."""
    image = seeded_normal(problem.shape, problem.like)
    arrays = [t for f in (problem.g, *(block.f for block in problem.blocks)) for t in f.arrays()]
    responses = (block.A(image) for block in problem.blocks)
    return [number for values in (*arrays, *responses) for number in _sums(values)]
