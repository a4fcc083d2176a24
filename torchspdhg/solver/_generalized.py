"""The fused engine for total generalised variation: in 2D, on the CPU, with TGV in every step."""

import math
from collections.abc import Sequence

from torch import Tensor

from torchspdhg.functionals import OnImage
from torchspdhg.functionals.forms import BoxForm, FieldForm
from torchspdhg.kernels import generalized_steps
from torchspdhg.operators.forms import GeneralizedForm
from torchspdhg.solver._fused import FusedEngine, per_item
from torchspdhg.solver._problem import Block
from torchspdhg.solver._state import State


def plain_tgv(blocks: Sequence[Block]) -> list[FieldForm]:
    """The two functions of `blocks` if they are TGV, and otherwise none."""
    found = []
    for order, block in enumerate(blocks, 1):
        norm, form = block.f.fused_form(), block.A.fused_form()
        if isinstance(norm, FieldForm) and isinstance(form, GeneralizedForm):
            even = math.prod(norm.weight.shape[-len(block.A.range_shape) :]) == 1
            whole = norm.ndim == len(block.A.range_shape) - 1 and norm.isotropic
            found += [norm] * (even and whole and not norm.threshold and form.order == order)
    return found if len(found) == len(blocks) == 2 else []


class GeneralizedEngine(FusedEngine):
    """The data blocks see a view of the image, and leave their change of `z` in a buffer."""

    def _box(self) -> BoxForm | None:
        form = self.g.image_form() if isinstance(self.g, OnImage) else None
        return form if isinstance(form, BoxForm) else None

    def _knows_regularizer(self) -> bool:
        problem, fits = self.problem, len(self.problem.data)
        return (
            len(plain_tgv(problem.regularizers)) == len(self.schedule.always) == 2
            and len(problem.image_shape) == 2
            and problem.like.device.type == "cpu"
            and all(self.sizes.sigma(n).numel() == self.sizes.tau.numel() for n in (fits, fits + 1))
        )

    def prepare(self, backend: str) -> None:
        super().prepare("numba")
        shape = self.problem.image_shape
        self._steps = generalized_steps(self.problem.like, self._items, shape)
        self._pending = self.problem.like.new_zeros(self._items, *shape)

    def _image_table(self) -> Tensor:
        fits = len(self.problem.data)
        duals = [
            v
            for n, norm in enumerate(plain_tgv(self.problem.regularizers), fits)
            for v in (self.sizes.sigma(n), norm.weight)
        ]
        return per_item(self.problem, self.sizes.tau, *self._ends(), *duals)

    def _begin(self, state: State) -> None:
        tau = self.sizes.tau
        state.x = self.g.prox(state.x - tau * state.z_ahead, tau)

    def _image(self, state: State) -> Tensor:
        return state.x.view(self._items, 3, *self.problem.image_shape).select(1, 0).contiguous()

    def _change(self, state: State) -> Tensor:
        return self._pending

    def _finish(self, state: State, regularizers: list[int], reach: float, more: bool) -> None:
        variables = state.x, state.z, state.z_ahead, *state.y[-2:]
        self._steps.step(variables, self._pending, self._table, reach, more)
