"""The fused updates in Triton."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchspdhg.kernels._steps import StepKernels
from torchspdhg.kernels.gpu import _launch

_PIXELS, _BINS = 128, 64


@triton.jit
def _plain_change(
    projection: tl.tensor,
    y: tl.tensor,
    data: tl.tensor,
    weights: tl.tensor,
    step: tl.tensor,
    at: tl.tensor,
    live: tl.tensor,
    WEIGHTED: tl.constexpr,
) -> tl.tensor:
    weight = tl.load(weights + (at if WEIGHTED else 0 * at), live, 0)
    scale, old = weight / (weight + step), tl.load(y + at, live, 0)
    return (
        scale * (tl.load(projection + at, live, 0) - tl.load(data + at, live, 0)) * step
        - (1 - scale) * old,
        scale,
        old,
    )


@triton.jit(do_not_specialize=["lines_per_item", "bins", "rank"])
def fit(
    projection: tl.tensor,
    y: tl.tensor,
    data: tl.tensor,
    weights: tl.tensor,
    sigma: tl.tensor,
    basis: tl.tensor,
    coupling: tl.tensor,
    lines_per_item: tl.tensor,
    bins: tl.tensor,
    rank: tl.tensor,
    WEIGHTED: tl.constexpr,
    MODES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One program takes the dual step of one detector line."""
    line, mode = tl.program_id(0).to(tl.int64), tl.arange(0, MODES)
    step, used = tl.load(sigma + line // lines_per_item), mode < rank
    modes = tl.zeros((MODES,), y.dtype.element_ty)
    for last_pass in tl.static_range(2):
        first = 0
        while first < bins:
            column = first + tl.arange(0, BLOCK)
            at, live = line * bins + column, column < bins
            change, scale, old = _plain_change(
                projection, y, data, weights, step, at, live, WEIGHTED
            )
            waves = tl.load(
                basis + mode[:, None] * bins + column[None, :], used[:, None] & live[None, :], 0
            )
            if last_pass:
                new = old + (change - scale * tl.sum(waves * modes[:, None], 0))
                tl.debug_barrier()  # threads that share a value must all have read it
                tl.store(y + at, new, live)
                tl.store(projection + at, new - old, live)
            else:
                modes += tl.sum(waves * change[None, :], 1)
            first += BLOCK
        if not last_pass:
            matrix = coupling + (line if WEIGHTED else line // lines_per_item) * rank * rank
            entries = tl.load(
                matrix + mode[:, None] * rank + mode[None, :], used[:, None] & used[None, :], 0
            )
            modes = tl.sum(entries * modes[None, :], 1)


@triton.jit
def _dual_at(
    x: tl.tensor,
    dual: tl.tensor,
    scales: tl.tensor,
    table: tl.tensor,
    live: tl.tensor,
    layer: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    layers: tl.tensor,
    rows: tl.tensor,
    width: tl.tensor,
    SOLID: tl.constexpr,
    ISOTROPIC: tl.constexpr,
    VARYING: tl.constexpr,
) -> tl.tensor:
    """The new dual vector at a pixel and its change, which are zero off the grid."""
    area = rows.to(tl.int64) * width
    at, live = layer * area + row * width + column, live & (layer >= 0) & (row >= 0) & (column >= 0)
    sigma, weight, shrink, here = (
        tl.load(table + 1),
        tl.load(table + 2),
        tl.load(table + 3),
        tl.load(x + at, live, 0),
    )
    if VARYING:
        own = tl.load(scales + at, live, 0)
        sigma, shrink = sigma * own, 1 / (1 + own * shrink)
    old_0 = tl.load(dual + at, live, 0)
    old_2 = tl.load(dual + at + (2 if SOLID else 1) * layers * area, live, 0)
    new_0 = (
        old_0 + sigma * (tl.load(x + at + tl.where(layer + 1 < layers, area, 0), live, 0) - here)
    ) * shrink
    new_2 = (
        old_2 + sigma * (tl.load(x + at + tl.where(column + 1 < width, 1, 0), live, 0) - here)
    ) * shrink
    old_1 = 0 * here
    new_1 = old_1
    if SOLID:
        old_1 = tl.load(dual + at + layers * area, live, 0)
        new_1 = (
            old_1 + sigma * (tl.load(x + at + tl.where(row + 1 < rows, width, 0), live, 0) - here)
        ) * shrink
    if ISOTROPIC:
        size = tl.sqrt(new_0 * new_0 + new_1 * new_1 + new_2 * new_2)
        scale = tl.where(size > weight, weight / tl.where(size > 0, size, 1.0), 1.0)
        new_0, new_1, new_2 = new_0 * scale, new_1 * scale, new_2 * scale
    else:
        new_0 = tl.minimum(tl.maximum(new_0, -weight), weight)
        new_1 = tl.minimum(tl.maximum(new_1, -weight), weight)
        new_2 = tl.minimum(tl.maximum(new_2, -weight), weight)
    return new_0, new_1, new_2, new_0 - old_0, new_1 - old_1, new_2 - old_2


@triton.jit(do_not_specialize=["layers", "rows", "width"])
def tv(
    x: tl.tensor,
    dual: tl.tensor,
    z: tl.tensor,
    change: tl.tensor,
    tau_scales: tl.tensor,
    sigma_scales: tl.tensor,
    table: tl.tensor,
    x_out: tl.tensor,
    dual_out: tl.tensor,
    reach: tl.tensor,
    layers: tl.tensor,
    rows: tl.tensor,
    width: tl.tensor,
    SOLID: tl.constexpr,
    ISOTROPIC: tl.constexpr,
    VARYING: tl.constexpr,
    MORE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Each lane also works out its earlier neighbours' duals, so no program waits for another."""
    size = layers.to(tl.int64) * rows * width
    program, blocks = tl.program_id(0).to(tl.int64), (size + BLOCK - 1) // BLOCK
    item, at = program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)
    live, layer, row, column = at < size, at // width // rows, at // width % rows, at % width
    field = item * (3 if SOLID else 2) * size
    x, dual, table = x + item * size, dual + field, table + 8 * item
    scales = sigma_scales + item * size
    new_0, new_1, new_2, own_0, own_1, own_2 = _dual_at(
        x,
        dual,
        scales,
        table,
        live,
        layer,
        row,
        column,
        layers,
        rows,
        width,
        SOLID,
        ISOTROPIC,
        VARYING,
    )
    gained = (
        _dual_at(
            x,
            dual,
            scales,
            table,
            live,
            layer - 1,
            row,
            column,
            layers,
            rows,
            width,
            SOLID,
            ISOTROPIC,
            VARYING,
        )[3]
        - own_0
    )
    gained += (
        _dual_at(
            x,
            dual,
            scales,
            table,
            live,
            layer,
            row,
            column - 1,
            layers,
            rows,
            width,
            SOLID,
            ISOTROPIC,
            VARYING,
        )[5]
        - own_2
    )
    tl.store(dual_out + field + at, new_0, live)
    tl.store(dual_out + field + (2 if SOLID else 1) * size + at, new_2, live)
    if SOLID:
        gained += (
            _dual_at(
                x,
                dual,
                scales,
                table,
                live,
                layer,
                row - 1,
                column,
                layers,
                rows,
                width,
                SOLID,
                ISOTROPIC,
                VARYING,
            )[4]
            - own_1
        )
        tl.store(dual_out + field + size + at, new_1, live)
    pending = tl.load(change + item * size + at, live & (reach != 0), 0)
    summed = tl.load(z + item * size + at, live, 0) + pending + gained
    tl.store(z + item * size + at, summed, live)
    ahead = summed + pending * reach + gained * tl.load(table + 7)
    if MORE:
        if VARYING:
            ahead *= tl.load(tau_scales + item * size + at, live, 0)
        moved = tl.load(x + at, live, 0) * tl.load(table + 6) - tl.load(table) * ahead
        tl.store(
            x_out + item * size + at,
            tl.minimum(tl.maximum(moved, tl.load(table + 4)), tl.load(table + 5)),
            live,
        )
    else:
        tl.store(change + item * size + at, ahead, live)


class TritonSteps(StepKernels):
    """The TV pass writes to spare tensors, which then swap places with the ones it read."""

    _spare: tuple[Tensor, Tensor] | None = None

    def _primal(self, x: Tensor, z_ahead: Tensor, table: Tensor) -> None:
        tau, _, _, _, lower, upper, _, _ = table.split(1, 1)
        if self._scales[0].numel():
            tau = tau * self._scales[0].view(self.items, -1)
        x.view(self.items, -1).addcmul_(z_ahead.view(self.items, -1), tau, value=-1).clamp_(
            lower, upper
        )

    def _drift(
        self, x: Tensor, z: Tensor, change: Tensor, table: Tensor, reach: float, more: bool
    ) -> None:
        torch.add(z.add_(change), change, alpha=reach, out=change)
        if more:
            self._primal(x, change, table)

    def _fit(
        self,
        projection: Tensor,
        y: Tensor,
        data: Tensor,
        weights: Tensor,
        sigma: Tensor,
        basis: Tensor,
        coupling: Tensor,
    ) -> None:
        bins, rank = projection.shape[-1], len(basis)
        lines = projection.numel() // bins
        filter_ = (basis, coupling) if rank else (y, y)  # an empty tensor has no address to pass
        constants = {
            "WEIGHTED": weights.numel() > 1,
            "MODES": max(16, triton.next_power_of_2(rank)),
            "BLOCK": _BINS,
        }
        _launch.launch(
            fit,
            lines,
            projection,
            y,
            data,
            weights,
            sigma,
            *filter_,
            lines // self.items,
            bins,
            rank,
            **constants,
        )

    def _tv(
        self,
        x: Tensor,
        dual: Tensor,
        z: Tensor,
        change: Tensor,
        table: Tensor,
        reach: float,
        isotropic: bool,
        more: bool,
    ) -> tuple[Tensor, Tensor]:
        x_out, dual_out = self._spare or (torch.empty_like(x), torch.empty_like(dual))
        solid = len(self.shape) == 3
        sizes = self.shape[0], self.shape[1] if solid else 1, self.shape[-1]
        programs = self.items * triton.cdiv(self.size, _PIXELS)
        varying = self._scales[0].numel() > 0
        constants = {"SOLID": solid, "ISOTROPIC": isotropic, "VARYING": varying, "MORE": more}
        _launch.launch(
            tv,
            programs,
            x,
            dual,
            z,
            change,
            *(self._scales if varying else (x, x)),  # an empty tensor has no address to pass
            table,
            x_out,
            dual_out,
            float(reach),
            *sizes,
            BLOCK=_PIXELS,
            **constants,
        )
        self._spare = x if more else x_out, dual
        return x_out if more else x, dual_out
