"""The quantities on which the paper's proofs rest."""

from collections.abc import Sequence

from torch import Tensor

from torchspdhg.arrays.tensors import item_sum
from torchspdhg.arrays.types import ArrayLike, Duals
from torchspdhg.errors import InputError
from torchspdhg.monitors._saddle import saddle_point
from torchspdhg.solver import Monitor, Readings, RunView


def require_plain_steps(solver: RunView, wanted_by: str) -> None:
    """The paper's analysis is of one block a step, with constant steps and `θ = 1`."""
    sizes, schedule = solver.sizes, solver.schedule
    drawn_at_random = schedule.serial and schedule.order is None
    if not (drawn_at_random and sizes.constant_throughout and sizes.theta == 1):
        raise InputError(
            f"{wanted_by} needs one random block a step and constant steps, "
            'such as sampling="uniform", steps="paper"'
        )


class Lyapunov(Monitor):
    """Three readings after step `k`, against the saddle point `(x, y)`.

    "V" is `V(zᵏ − zᵏ⁻¹)`, the least by which the next one falls in expectation. "delta" is
    `Δᵏ = V_{k+1}(xᵏ − x, yᵏ⁺¹ − y)`; where the solution is not unique it is an upper bound on the
    paper's, which takes the nearest solution. "V_k" is the same one step earlier.

    Args:
        x: The primal half of a saddle point, of the problem's shape.
        y: Its dual half: an array for each block.
        every: The epochs between readings.
    """

    watches_steps = True

    def __init__(self, x: ArrayLike, y: Duals, every: int = 1) -> None:
        super().__init__(every)
        self._saddle = x, y

    def start(self, solver: RunView) -> None:
        require_plain_steps(solver, "Lyapunov")
        self._best = saddle_point(solver, *self._saddle)
        self._pairs = [(solver.x, solver.y)] * 3

    def after_step(self, solver: RunView) -> None:
        self._pairs = [*self._pairs[1:], (solver.x, solver.y)]

    def measure(self, solver: RunView) -> Readings:
        (_, y_older), (x_old, y_old), (x, y) = self._pairs
        best_x, best_y = self._best

        def v_k(x: Tensor, y: Sequence[Tensor], y_before: Sequence[Tensor]) -> Tensor:
            last_change = _form(solver, best_x - x, y, y_before)
            return last_change + _form(solver, 0 * x, y, best_y)

        return {
            "V": _form(solver, x - x_old, y_old, y_older),
            "V_k": v_k(x_old, y_old, y_older),
            "delta": v_k(x, y, y_old),
        }


def _form(solver: RunView, x: Tensor, y: Sequence[Tensor], less: Sequence[Tensor]) -> Tensor:
    """`V(x, y − less) = ½‖x‖²/τ + ½‖y − less‖²/(σp) + ⟨Ax, (y − less)/p⟩`."""
    problem = solver.problem
    ndim, chances = len(problem.batch_shape), problem.per_block(solver.probabilities)
    total = item_sum(x**2 / solver.tau, ndim) / 2
    for number, (block, chance) in enumerate(zip(problem.blocks, chances, strict=True)):
        change = y[number] - less[number]
        total = total + item_sum(
            solver.sizes.dual_energy(number, change, chance) / 2 + block.A(x) * change / chance,
            ndim,
        )
    return total
