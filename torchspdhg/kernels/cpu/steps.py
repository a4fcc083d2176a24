"""The fused updates on the CPU. Their results do not depend on the number of threads."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspdhg.kernels._steps import StepKernels
from torchspdhg.kernels.cpu._compile import inline, kernel, vector_lanes
from torchspdhg.kernels.cpu._memory import load, store
from torchspdhg.kernels.cpu._pool import share_out
from torchspdhg.kernels.cpu._vector import (
    filled,
    leading,
    maximum,
    minimum,
    shifted_in,
    sqrt,
    total,
)

_LANES = vector_lanes()
_PIXEL_WORK = 4  # a pixel of the fused pass costs about as much as this many ray samples


def _flat(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.numpy().reshape(-1) for tensor in tensors]


class NumbaSteps(StepKernels):
    """Each thread takes a band of layers: the rows of an image or the slices of a volume."""

    def __init__(self, like: Tensor, items: int, shape: tuple[int, ...]) -> None:
        super().__init__(like, items, shape)
        layers = items * shape[0]
        bands = max(1, min(torch.get_num_threads(), layers // 8))
        self._bounds = np.arange(bands + 1) * layers // bands
        self._sizes = shape[0], shape[1] if len(shape) == 3 else 1, shape[-1]
        # Per band, the dual's change in two layers by turns, and in the band's last layer.
        self._changes = np.zeros(bands * 3 * len(shape) * self.size // shape[0], like.numpy().dtype)

    def _primal(self, x: Tensor, z_ahead: Tensor, table: Tensor) -> None:
        arrays = *_flat(x, z_ahead, self._scales[0]), table.numpy()
        share_out(_primal, self.items, x.numel(), *arrays, self.size)

    def _drift(
        self, x: Tensor, z: Tensor, change: Tensor, table: Tensor, reach: float, more: bool
    ) -> None:
        arrays = *_flat(x, z, change, self._scales[0]), table.numpy()
        rows = self.items * self.shape[0]
        share_out(_drift, rows, 2 * x.numel(), *arrays, self.shape[0], float(reach), more)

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
        arrays = _flat(projection, y, data, weights, sigma, basis, coupling)
        work = projection.numel() * (1 + rank) // 4
        share_out(_fit, projection.numel() // bins, work, *arrays, bins, rank)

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
        sweep, bands = _tv_kernel(len(self.shape) == 3), len(self._bounds) - 1
        arguments = (
            *_flat(x, dual, z, change, *self._scales),
            table.numpy(),
            self._changes,
            self._bounds,
            *self._sizes,
        )
        # A band's last layer reads the next band's old x, so those duals go first.
        sweep(0, bands, *arguments, float(reach), isotropic, more, True)
        share_out(
            sweep, bands, _PIXEL_WORK * x.numel(), *arguments, float(reach), isotropic, more, False
        )
        return x, dual


@inline
def _scaled(values: Any, step: Any, scales: Any, at: int, count: int) -> Any:
    """`values` times the step, and times each pixel's scale if there are any."""
    if len(scales):
        return values * step * load(scales, at, count, _LANES)
    return values * step


@kernel()
def _primal(
    first: int, last: int, x: Any, z_ahead: Any, scales: Any, table: Any, size: int
) -> None:
    for item in range(first, last):
        end = (item + 1) * size
        for at in range(item * size, end, _LANES):
            ahead = load(z_ahead, at, end - at, _LANES)
            move = _scaled(ahead, table[item, 0], scales, at, end - at)
            moved = load(x, at, end - at, _LANES) - move
            store(x, at, end - at, minimum(maximum(moved, table[item, 4]), table[item, 5]))


@kernel()
def _drift(
    first: int,
    last: int,
    x: Any,
    z: Any,
    change: Any,
    scales: Any,
    table: Any,
    layers: int,
    reach: float,
    more: bool,
) -> None:
    area = len(x) // len(table) // layers
    for index in range(first, last):
        item, end = index // layers, (index + 1) * area
        tau, lower, upper = table[item, 0], table[item, 4], table[item, 5]
        for at in range(index * area, end, _LANES):
            pending = load(change, at, end - at, _LANES)
            summed = load(z, at, end - at, _LANES) + pending
            store(z, at, end - at, summed)
            ahead = summed + pending * reach
            if more:
                move = _scaled(ahead, tau, scales, at, end - at)
                moved = load(x, at, end - at, _LANES) - move
                store(x, at, end - at, minimum(maximum(moved, lower), upper))
            else:
                store(change, at, end - at, ahead)


@kernel()
def _fit(
    first: int,
    last: int,
    change: Any,
    y: Any,
    data: Any,
    weights: Any,
    sigma: Any,
    basis: Any,
    coupling: Any,
    bins: int,
    rank: int,
) -> None:
    lines_per_item, weighted = len(y) // bins // len(sigma), len(weights) > 1
    scales, found, solved = (
        np.empty(bins, y.dtype),
        np.empty(rank, y.dtype),
        np.empty(rank, y.dtype),
    )
    for line in range(first, last):
        step, start = sigma[line // lines_per_item], line * bins
        for bin_ in range(0, bins, _LANES):
            at, count = start + bin_, bins - bin_
            weight = load(weights, at, count, _LANES) if weighted else filled(y, weights[0], _LANES)
            scale, old = weight / (weight + step), load(y, at, count, _LANES)
            misfit = load(change, at, count, _LANES) - load(data, at, count, _LANES)
            store(change, at, count, scale * misfit * step - (1 - scale) * old)
            store(scales, bin_, count, scale)
        for mode in range(rank):
            summed = filled(y, 0, _LANES)
            for bin_ in range(0, bins, _LANES):
                wave = load(basis, mode * bins + bin_, bins - bin_, _LANES)
                summed += wave * load(change, start + bin_, bins - bin_, _LANES)
            found[mode] = total(summed)
        matrix = (line if weighted else line // lines_per_item) * rank * rank
        for mode in range(rank):
            summed = filled(y, 0, _LANES)
            for other in range(0, rank, _LANES):
                row = load(coupling, matrix + mode * rank + other, rank - other, _LANES)
                summed += row * load(found, other, rank - other, _LANES)
            solved[mode] = total(summed)
        for bin_ in range(0, bins, _LANES):
            at, count, summed = start + bin_, bins - bin_, filled(y, 0, _LANES)
            for mode in range(rank):
                summed += load(basis, mode * bins + bin_, count, _LANES) * solved[mode]
            old = load(y, at, count, _LANES)
            new = old + (
                load(change, at, count, _LANES) - load(scales, bin_, count, _LANES) * summed
            )
            store(y, at, count, new)
            store(change, at, count, new - old)


@inline
def _dual_layer(
    x: Any,
    dual: Any,
    scales: Any,
    table: Any,
    changes: Any,
    to: int,
    index: int,
    layers: int,
    rows: int,
    width: int,
    isotropic: bool,
    solid: bool,
) -> None:
    item, layer = divmod(index, layers)
    area, ndim = rows * width, 2 + solid
    size, step, weight, huber = layers * area, table[item, 1], table[item, 2], table[item, 3]
    onward, least = area if layer + 1 < layers else 0, max(weight, np.finfo(x.dtype).tiny)
    for row in range(rows):
        below = width if row + 1 < rows else 0
        for column in range(0, width, _LANES):
            spot, count = row * width + column, width - column
            at, own = index * area + spot, (item * ndim * layers + layer) * area + spot
            here = load(x, at, count, _LANES)
            sigma, shrink = filled(x, step, _LANES), filled(x, huber, _LANES)
            if len(scales):
                scale = load(scales, at, count, _LANES)
                sigma *= scale
                shrink = 1 / (scale * huber + 1) if huber else filled(x, 1, _LANES)
            old_0, old_2 = (
                load(dual, own, count, _LANES),
                load(dual, own + (ndim - 1) * size, count, _LANES),
            )
            new_0 = (old_0 + (load(x, at + onward, count, _LANES) - here) * sigma) * shrink
            new_2 = (
                old_2
                + leading(load(x, at + 1, count - 1, _LANES) - here, min(count - 1, _LANES)) * sigma
            ) * shrink
            old_1 = new_1 = filled(x, 0, _LANES)
            if solid:
                old_1 = load(dual, own + size, count, _LANES)
                new_1 = (old_1 + (load(x, at + below, count, _LANES) - here) * sigma) * shrink
            if isotropic:
                scale = weight / maximum(sqrt(new_0 * new_0 + new_1 * new_1 + new_2 * new_2), least)
                new_0, new_1, new_2 = new_0 * scale, new_1 * scale, new_2 * scale
            else:
                new_0 = minimum(maximum(new_0, -weight), weight)
                new_1 = minimum(maximum(new_1, -weight), weight)
                new_2 = minimum(maximum(new_2, -weight), weight)
            store(dual, own, count, new_0)
            store(changes, to + spot, count, new_0 - old_0)
            store(dual, own + (ndim - 1) * size, count, new_2)
            store(changes, to + (ndim - 1) * area + spot, count, new_2 - old_2)
            if solid:
                store(dual, own + size, count, new_1)
                store(changes, to + area + spot, count, new_1 - old_1)


@functools.cache
def _tv_kernel(solid: bool) -> Any:
    ndim = 2 + solid

    @kernel(solid)
    def sweep(
        first: int,
        last: int,
        x: Any,
        dual: Any,
        z: Any,
        change: Any,
        tau_scales: Any,
        sigma_scales: Any,
        table: Any,
        changes: Any,
        bounds: Any,
        layers: int,
        rows: int,
        width: int,
        reach: float,
        isotropic: bool,
        more: bool,
        seams: bool,
    ) -> None:
        area = rows * width
        slot = ndim * area
        for band in range(first, last):
            end, before = bounds[band + 1], (3 * band - 1) * slot
            for index in range(end - 1 if seams else bounds[band], end):
                own = (3 * band + (2 if index == end - 1 else index % 2)) * slot
                if seams or index < end - 1:
                    _dual_layer(
                        x,
                        dual,
                        sigma_scales,
                        table,
                        changes,
                        own,
                        index,
                        layers,
                        rows,
                        width,
                        isotropic,
                        solid,
                    )
                if seams:
                    continue
                item, layer = divmod(index, layers)
                tau, lower, upper, keep = (
                    table[item, 0],
                    table[item, 4],
                    table[item, 5],
                    table[item, 6],
                )
                own_reach = table[item, 7]
                for row in range(rows):
                    left = filled(x, 0, _LANES)
                    for column in range(0, width, _LANES):
                        spot, count = row * width + column, width - column
                        at, across = (
                            index * area + spot,
                            load(changes, own + slot - area + spot, count, _LANES),
                        )
                        gained = (
                            shifted_in(left, across)
                            - across
                            - load(changes, own + spot, count, _LANES)
                        )
                        left = across
                        if layer:
                            gained += load(changes, before + spot, count, _LANES)
                        if solid:
                            gained -= load(changes, own + area + spot, count, _LANES)
                            if row:
                                gained += load(changes, own + area + spot - width, count, _LANES)
                        pending = load(change, at, count, _LANES) if reach else filled(x, 0, _LANES)
                        summed = load(z, at, count, _LANES) + pending + gained
                        store(z, at, count, summed)
                        ahead = summed + pending * reach + gained * own_reach
                        if more:
                            move = _scaled(ahead, tau, tau_scales, at, count)
                            moved = load(x, at, count, _LANES) * keep - move
                            store(x, at, count, minimum(maximum(moved, lower), upper))
                        else:
                            store(change, at, count, ahead)
                before = own

    return sweep
