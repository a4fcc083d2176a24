"""The default SPDHG step on slabs, with the draws, the step sizes and the kernels of a whole volume."""

import functools
import itertools
import math

import torch
from torch import Tensor

from torchspdhg.ct.pieces._slab import Slab
from torchspdhg.ct.pieces._volume import InSlabs, Volume, band_key
from torchspdhg.functionals import Functional
from torchspdhg.functionals.forms import BoxForm, fit_form
from torchspdhg.functionals.interface import placed
from torchspdhg.operators import Radon
from torchspdhg.solver import Block, Problem, Steering, per_item, plain_tv, scalar_sizes
from torchspdhg.solver.sampling import Joint


class Steps:
    """Its arrays are the image "x", "z" and "ahead" as in `State`, the TV dual "field", and the duals "y".

    `problem` has the right shapes and terms, but placeholders for its data.
    """

    def __init__(self, volume: Volume) -> None:
        self.volume, plan, like = volume, volume.plan, volume.like
        model, whole = plan.model, Radon(plan.geometry, plan.model.grid, volume.voxel_size)
        blocks, curvatures = [], []
        for subset, views in enumerate(plan.subsets):
            ones = like.new_ones(()).expand(volume.rays_shape(subset))
            term = model.data_term([ones if has else None for has in plan.present])
            blocks.append(Block(term, InSlabs(whole.restrict(views), volume, subset)))
            curvatures.append(placed(model.data_term(volume.data(subset)), like).dual_step(ones, 0))
        natural = torch.stack(curvatures).mean().to(like.dtype)
        self.natural = torch.where(natural > 0, natural, 1)
        self.problem = problem = Problem(
            blocks, model.regularizer(len(plan.geometry)), model.constrained()
        )
        self.norm, box = plain_tv(problem.regularizers), problem.g.fused_form()
        assert isinstance(box, BoxForm)
        self.box, self.schedule = box, Joint().schedule(problem)
        self._tau, self._sigmas, self._ramps = scalar_sizes(problem, self.schedule, filtered=True)
        self._steering = Steering(problem, self.schedule, self.natural, self._ramps)
        self.balance, self.watched = self._steering.first, False
        self._duals = ["z", "field"] if self.norm else ["z"]

    def norm_of(self, block: int) -> float:
        """A bound on a block's norm, which the steps tell."""
        return math.sqrt(
            self.schedule.probabilities[block] / float(self._tau * self._sigmas[block])
        )

    def put_zero_duals(self) -> None:
        """Give the first checkpoint a piece for each subset, drawn or not."""
        for subset, rows in itertools.product(range(len(self.problem.data)), self.volume.bands):
            self.volume.shelf.put("y", band_key(subset, rows), self.volume.band("y", subset, rows))

    def _table(self) -> Tensor:
        tv: list[Tensor | float] = [0.0, 0.0, 1.0]
        if (norm := self.norm) is not None:
            sigma = self._sigmas[-1] * self.balance
            tv = [sigma, norm.weight, norm.weight / (norm.weight + sigma * norm.threshold)]
        return per_item(
            self.problem, self._tau / self.balance, *tv, self.box.lower, self.box.upper, 1.0, 1.0
        )

    def advance(self, epoch: int) -> None:
        """Take the steps that follow so many finished epochs."""
        volume, table = self.volume, self._table()
        draws = self.schedule.draw(volume.plan.seed, epoch)[:, 0].tolist()
        projection = volume.like.new_zeros(volume.rays_shape(draws[0]))
        for slab, arrays in volume.through(["x", "ahead"], ["x"]):
            volume.kernels(slab.shape).primal(arrays["x"], arrays["ahead"], table)
            volume.crossing(slab, draws[0]).add_projection(arrays["x"][slab.inner], projection)
        for subset, following in zip(draws, [*draws[1:], None], strict=True):
            volume.refresh_halos("x")
            change = self._dual_step(subset, volume.team.summed(projection))
            projection = self._sweep(subset, change, following, table)
        if self._steering.due(epoch + 1):
            self._steer(epoch + 1)

    def _dual_step(self, subset: int, projection: Tensor) -> Tensor:
        """Returns the change of the subset's dual."""
        volume, sigma = self.volume, self._sigmas[subset] * self.balance
        change = torch.zeros_like(projection)
        for rows, f in volume.fits(subset):
            y = volume.band("y", subset, rows)
            own = projection[:, rows.start : rows.stop].contiguous()
            change[:, rows.start : rows.stop] = self._step_band(subset, f, y, own, sigma)
            volume.shelf.put("y", band_key(subset, rows), y)
        return volume.team.summed(change)

    def _step_band(
        self, subset: int, f: Functional, y: Tensor, projection: Tensor, sigma: Tensor
    ) -> Tensor:
        if (fit := fit_form(f.fused_form(), "squares")) is None:
            old = y.clone()
            return y.copy_(f.prox_conjugate(y + sigma * projection, sigma)) - old
        basis = coupling = sigma.new_zeros(0, 0)
        if (ramp := self._ramps[subset]) is not None:
            basis, coupling = ramp.basis, ramp.for_fit(fit).coupling(sigma).contiguous()
        kernels = self.volume.kernels(self.volume.slabs[-1].shape)
        kernels.fit(projection, y, fit.data, fit.weights, sigma, basis, coupling)
        return projection

    def _sweep(self, subset: int, change: Tensor, following: int | None, table: Tensor) -> Tensor:
        """Finish a step in each slab, begin the next, and return this rank's part of its projection."""
        volume = self.volume
        more = following is not None
        reach = float(len(self.volume.plan.subsets))
        projection = change.new_zeros(() if following is None else volume.rays_shape(following))
        read, write = ["x", *self._duals], [*self._duals, "x" if more else "ahead"]
        for slab, arrays in volume.through(read, write, ["ahead"]):
            x = arrays["x"]
            z = arrays["z"]
            ahead = arrays["ahead"]
            kernels = volume.kernels(slab.shape)
            ahead[: slab.inner.start] = ahead[slab.inner.stop :] = 0
            volume.crossing(slab, subset).backproject(change, ahead[slab.inner])
            if self.norm is None:
                kernels.drift(x, z, ahead, table, reach, more)
            else:  # the halo below takes the same dual step as its owner, so the field needs no exchange
                arrays["x"], arrays["field"] = kernels.tv(
                    x, arrays["field"], z, ahead, table, reach, True, more
                )
            if following is not None:
                volume.crossing(slab, following).add_projection(arrays["x"][slab.inner], projection)
        return projection

    def _steer(self, epoch: int) -> None:
        """Watch the very entries that a whole run would."""
        volume, stride, primal, dual = self.volume, self._steering.stride, 0.0, 0.0

        def moved(role: str, key: str, sample: Tensor) -> float:
            before = volume.shelf.get(f"watched-{role}", key, sample.shape) if self.watched else 0
            distance = float((sample - before).double().square().sum())
            volume.shelf.put(f"watched-{role}", key, sample.clone())
            return distance

        def of_slab(slab: Slab, values: Tensor, component: int = 0) -> Tensor:
            first = (component * slab.grid[0] + slab.slices.start) * math.prod(slab.grid[1:])
            return values[slab.inner].flatten()[-first % stride :: stride]

        for slab, arrays in volume.through(["x", *self._duals[1:]]):
            primal += moved("x", slab.key, of_slab(slab, arrays["x"])) / float(self._tau)
            if self.norm is not None:
                sample = torch.cat(
                    [of_slab(slab, part, n) for n, part in enumerate(arrays["field"])]
                )
                dual += (
                    moved("tv", slab.key, sample) * self._steering.ratio / float(self._sigmas[-1])
                )
        count = functools.partial(torch.arange, device=volume.like.device)
        for subset in range(len(volume.plan.subsets)):
            views, height, bins = volume.rays_shape(subset)
            for rows in volume.bands:
                firsts = (count(views)[:, None] * height + count(rows.start, rows.stop)) * bins
                sample = volume.band("y", subset, rows)[
                    (-firsts % stride)[..., None] == count(bins) % stride
                ]
                metric = len(volume.plan.subsets) / float(self._sigmas[subset])
                dual += moved("y", band_key(subset, rows), sample) * metric
        if self.watched:
            moves = [float(self.balance), *volume.team.total(primal, dual)]
            balance, primals, duals = self.natural.new_tensor(moves, dtype=torch.float64)
            self.balance = self._steering.steered(balance, primals, duals, epoch)
        self.watched = True
