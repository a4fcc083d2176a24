"""The constants that the rules for strongly convex problems need, or the reason they are missing."""

import numpy as np

from torchspdhg.errors import InputError
from torchspdhg.solver._problem import Problem, without_zeros

GAMMA = 0.99  # how near the steps come to the convergence condition


def primal_convexity(problem: Problem, wanted_by: str) -> float:
    """The strong convexity of `g`."""
    if problem.g.convexity <= 0:
        raise InputError(f"{wanted_by} needs a strongly convex g, such as L2; {problem.g!r} is not")
    return problem.g.convexity


def dual_convexities(problem: Problem, wanted_by: str) -> np.ndarray:
    """The strong convexity of each block's conjugate."""
    for number, block in enumerate(problem.blocks):
        if block.f.conjugate_convexity <= 0:
            raise InputError(
                f"{wanted_by} needs smooth blocks, such as least squares or Huber-TV; "
                f"block {number}, {block.f!r}, is not smooth"
            )
    return conjugate_convexities(problem)


def condition_roots(problem: Problem, wanted_by: str) -> np.ndarray:
    """The square root of each block's condition number."""
    product = primal_convexity(problem, wanted_by) * dual_convexities(problem, wanted_by)
    return np.sqrt(1 + without_zeros(problem.norms()) ** 2 / (GAMMA**2 * product))


def conjugate_convexities(problem: Problem) -> np.ndarray:
    """The strong convexity of each drawn block's conjugate, which may be zero."""
    moduli = [block.f.conjugate_convexity for block in problem.blocks]
    return np.repeat(moduli, np.diff(problem.starts))
