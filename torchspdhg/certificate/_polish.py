"""Making the duals nearly feasible before the last repair, which then costs far less.

The plain repair pays for the worst violation at every pixel. Here the duals first shrink a little,
which leaves the TV dual room to absorb the rough part of the violation; the data duals absorb the
smooth part through filtered projections. No step needs to be exact, since the repair is.
"""

import functools
import math

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import quotient, spread
from torchspdhg.certificate._repair import Repair
from torchspdhg.certificate._rounding import Primal
from torchspdhg.certificate._slow_modes import SlowModes
from torchspdhg.certificate._sweeps import Sweeps, support_of
from torchspdhg.certificate._terms import ROUNDINGS, Terms, on_image
from torchspdhg.functionals.forms import BoxForm, FieldForm
from torchspdhg.operators import LinearOperator
from torchspdhg.solver import RunView, per_item, plain_tgv
from torchspdhg.storage import GridPart

_ROUNDS, _MOST_ROUNDS, _REFUNDING_ROUNDS = 4, 8, 2  # more only while the aim is within reach
_SHRINK, _LIFT, _SPENDABLE = 0.2, 0.05, 0.8  # shares of the gap that is aimed at
_OVERSTEP = 1.3  # a filtered step on the violation falls short, as it spills onto feasible pixels
_UNPAID = 0.1  # of the violation's cost, after a round
_SWEEPS = 60, 240  # in a round; between these, as many as cost about one projection pair
_FINE_BOOST = 15.0  # interpolation and the grid weaken the highest frequencies about this much
_FILTERED_AT_ONCE = 8  # shares of a large projection, since its transform is several times its size


def _field_norm(terms: Terms) -> FieldForm | None:
    single = len(terms.regularizers) == 1 or plain_tgv(terms.regularizers)
    form = terms.regularizers[0].f.fused_form() if single else None
    return (
        form
        if isinstance(form, FieldForm) and math.prod(form.weight.shape[terms.batch_ndim :]) == 1
        else None
    )


def repair_for_polishing(plain: Repair) -> Repair | None:
    """The repair that ends a polish, if the problem has one prior like TV or TGV, constant bounds and
    at most a support.

    A finite upper bound `u` needs no repair, but charges `u − x` for every violation. So it is relaxed:
    the repair is for a box that is open above, and the polish gives the bound a dual of its own where
    the image touches it.
    """
    terms = plain.terms
    box = on_image(terms.g).fused_form()
    if not (
        plain.possible and isinstance(box, BoxForm) and box.cost is None and _field_norm(terms)
    ):
        return None

    def suits(part: GridPart) -> Tensor:
        box = _box(part)
        if box.uniform:
            return box.upper > box.lower.clamp(min=0)
        return (box.lower == 0) & ((box.upper == 0) | (box.upper == box.upper.max()))

    if not terms.storage.everywhere(map(suits, terms.storage.grid())):
        return None
    repair = Repair(terms.without_upper_bound()) if math.isfinite(limits(terms)[1]) else plain
    return repair if repair.lifts or repair.spreads else None


def _box(part: GridPart) -> BoxForm:
    box = on_image(part.g).fused_form()
    assert isinstance(box, BoxForm)
    return box


def limits(terms: Terms) -> tuple[float, float]:
    """Those constant bounds, either of which may be infinite."""
    box = on_image(terms.g).fused_form()
    assert isinstance(box, BoxForm)
    return float(box.lower.min()), float(box.upper.max())


class Polish:
    """A copy of the duals, on its way to a bound within `aim` of the objective."""

    def __init__(
        self, solver: RunView, repair: Repair, primal: Primal, aim: Tensor, slow: SlowModes
    ) -> None:
        self._repair, self._objective, self._aim, self._x = repair, primal.objective, aim, solver.x
        self._terms, self._storage = terms, storage = repair.terms, repair.terms.storage
        norm = _field_norm(terms)
        assert norm is not None
        self._norm, (self._lower, self._upper) = norm, limits(terms)
        self._bounded = self._lower > -math.inf
        lift = quotient(_LIFT * aim, repair.covered(solver.x)).clamp(0, 0.1) * self._bounded
        kept = 1 - lift - quotient(_SHRINK * aim, primal.penalty).clamp(0, 0.1)
        self._duals = terms.scaled(terms.duals(solver), kept)
        for rays in storage.rays():
            y = rays[self._duals]
            rays[self._duals] = slow.corrected(
                rays, y.addcmul_(spread(lift, y), repair.anchor(rays))
            )
        self._z, running = storage.zeros(terms.problem.shape), terms.running_adjoint(solver)
        for part in storage.grid():
            torch.mul(part[running], spread(kept, part[running]), out=part.edit(self._z))
            image = terms.image(part, self._z)
            image.addcmul_(spread(lift, image), part[repair.coverage])
        self._absorb_in_upper_bound()
        # Lowering z takes an accurate step, which only a filtered projection gives.
        filtered = terms.data[0].A.spectrum() is not None
        self.rounds, self._refunding = 0, _REFUNDING_ROUNDS * filtered
        self._views = sum(block.A.range_shape[0] for block in terms.data)
        self._sweeps = min(max(filtered * self._views // 2, _SWEEPS[0]), _SWEEPS[1])
        self._overstep = _OVERSTEP if filtered else 1.0
        least = 0.0 if self._bounded else -math.inf
        self._sweep = Sweeps(terms, solver.kernel_backend, least, self._sweeps)

    def bound(self, enough: Tensor, thrifty: bool) -> Tensor:
        """The lower bound, once it is within `enough` of the objective or will get no nearer.

        If `thrifty`, the work also ends when `enough` is out of reach. `reached` is then the gap
        that all the rounds would have left.
        """
        self._absorb_in_prior(2 * self._sweeps // 3)
        while True:
            done = self.rounds >= _MOST_ROUNDS or self._finished(enough, thrifty)
            if not done:
                self._absorb_in_data()
            spent = self._spent() if done else self._objective
            self._terms.adjoint(self._duals, self._z)  # here, once the step's arrays are freed
            self._absorb_in_upper_bound()
            # Before the first round `z` was only the solver's, which knows nothing of the slow
            # modes' correction.
            if done and (self.rounds or self._finished(enough, thrifty)):
                break
            self._absorb_in_prior(self._sweeps)
            self.rounds += 1
        bound = self._repair.lower_bound(self._duals, self._z, self._x) - self._of_upper_bound
        # The rounds that were left out would have paid off most of what was owed.
        self.reached = torch.lerp(
            spent, self._objective - bound, _UNPAID ** max(_ROUNDS - self.rounds, 0)
        )
        return bound

    def _absorb_in_upper_bound(self) -> None:
        """Where the image is at its upper bound `u`, that bound's dual `μ ≥ 0` raises `z` to zero.

        Its conjugate is `u·Σμ`. A repair only shrinks it, and `u` is positive, so that sum still holds
        afterwards.
        """
        terms, self._of_upper_bound = self._terms, torch.zeros_like(self._aim)
        if math.isinf(self._upper):
            return

        def absorbed(part: GridPart) -> Tensor:
            z = terms.problem.image(part.edit(self._z))
            dual = z.neg().clamp_(min=0).mul_(terms.image(part, self._x) >= self._upper)
            z += dual
            return terms.sum(dual)

        total = self._storage.total(map(absorbed, self._storage.grid()))
        self._of_upper_bound = self._upper * total * (1 + 4 * ROUNDINGS * terms.eps)

    def _absorb_in_prior(self, count: int) -> None:
        fits, operators = len(self._terms.data), [block.A for block in self._terms.regularizers]
        duals = self._duals[fits:]
        del self._duals[fits:]  # so that a sweep which replaces one frees it
        self._storage.sweep(self._sweep, self._z, duals, operators, count)
        self._duals += duals

    def _finished(self, enough: Tensor, thrifty: bool) -> bool:
        if not self._repair.lifts:
            return self.rounds >= _ROUNDS
        spent, owed = self._spent(), self._repair.cost(self._duals, self._z, self._x)
        done = (spent + owed <= 0.97 * enough) | (owed <= 0.03 * spent)
        # From here on, what is spent only grows.
        if self.rounds >= (self._refunding if thrifty else _ROUNDS):
            done |= spent > enough
        return bool(done.all())

    def _spent(self) -> Tensor:
        """The gap if the duals were feasible as they are."""
        terms, spent = self._terms, self._objective + self._terms.conjugates(self._duals)
        spent = spent + self._of_upper_bound
        if not (self._bounded and self._lower):
            return spent
        sums = (terms.sum(terms.image(part, self._z)) for part in self._storage.grid())
        return spent - self._lower * self._storage.total(sums)

    def _masked(self, part: GridPart) -> Tensor:
        """A part's image in `z`, to be changed, and now zero outside any support: there any `z` is feasible."""
        z, inside = self._terms.problem.image(part.edit(self._z)), support_of(part.g)
        return z if inside is None else z.mul_(inside)

    def _spare(self, part: GridPart, z: Tensor, rate: Tensor) -> Tensor:
        """By how much `z` may be lowered: `rate` times the image's height above its bound, or down to zero."""
        spare = (self._terms.image(part, self._x) - self._lower).mul_(spread(rate, z))
        return torch.minimum(spare, z, out=spare).clamp_(min=0)

    def _to_wanted_change(self) -> None:
        """Overwrite the image in `z` with what should be added to it.

        Raising `z` where it is negative costs `⟨change, x⟩` of the bound. The first rounds win that
        back by lowering `z` where both it and `x` are positive; the last ones secure feasibility.
        """
        terms, storage, x = self._terms, self._storage, self._x
        if not self._bounded or self.rounds >= self._refunding:
            for part in storage.grid():
                z = self._masked(part).neg_()
                if self._bounded:
                    z.clamp_(min=0).mul_(self._overstep)
            return
        highest = storage.largest(terms.max(terms.image(part, x)) for part in storage.grid())
        weight = per_item(terms.problem, self._norm.weight).view_as(self._aim)
        rate, refund = quotient(weight, highest - self._lower), torch.ones_like(self._aim)
        if self.rounds:

            def prices(part: GridPart) -> Tensor:
                z, image = self._masked(part), terms.image(part, x)
                owed = terms.dot(z.clamp(max=0), image)
                return torch.stack([-owed, terms.dot(self._spare(part, z, rate), image)])

            owed, available = storage.total(map(prices, storage.grid()))
            left = _SPENDABLE * self._aim - self._spent()
            refund = quotient(owed - left / _OVERSTEP, available).clamp(0, 1)
        for part in storage.grid():
            spare = self._spare(part, z := self._masked(part), rate)
            z.neg_().clamp_(min=0).addcmul_(spread(refund, z), spare, value=-1)
            z.mul_(_OVERSTEP if self.rounds else 1.0)

    def _absorb_in_data(self) -> None:
        """One filtered, exactly scaled gradient step towards the wanted `z`, which it overwrites."""
        terms, storage, wanted = self._terms, self._storage, self._z
        self._to_wanted_change()
        peak = storage.largest(
            terms.max(terms.image(part, wanted).abs()) for part in storage.grid()
        )

        def normalised(part: GridPart) -> Tensor:
            """Scale the part, so that its squares stay in range, and return their sum."""
            image = terms.problem.image(part.edit(wanted))
            return terms.dot(image.div_(spread(peak, image)).nan_to_num_(0), image)

        squares = storage.total(map(normalised, storage.grid()))
        changes, reached = [storage.zero_duals(n) for n in range(len(terms.data))], []

        def sharpened(A: LinearOperator, projection: Tensor) -> Tensor:
            change = _ramp_filtered(A, projection, self._views)
            reached.append(terms.dot(projection, change))
            return change

        for rays, change in storage.projections(wanted, filtered=sharpened):
            rays[changes] = change
        step = quotient(squares, storage.total(reached)) * peak
        for rays in storage.rays():
            y = rays[self._duals]
            rays[self._duals] = rays.f.nearest_dual(y.addcmul_(spread(step, y), rays[changes]))


def _ramp_filtered(A: LinearOperator, projection: Tensor, views: int) -> Tensor:
    """The ramp filter of all the `views` together, on a projection by the subset `A`."""
    spectrum, bins = A.spectrum(), projection.shape[-1]
    if spectrum is None:
        return projection
    modes = torch.arange(bins + 1, device=projection.device)
    ramp = modes.clamp(2 / math.pi**2, max(len(spectrum.gains), 1) * views / A.range_shape[0])
    ramp = ramp * (1 + _FINE_BOOST * (modes / bins).square())
    out = projection.new_empty(projection.shape)
    shares = functools.partial(
        torch.chunk,
        chunks=_FILTERED_AT_ONCE if len(A.range_shape) > 2 else 1,
        dim=-len(A.range_shape),
    )
    for lines, filtered in zip(shares(projection), shares(out), strict=True):
        filtered.copy_(
            torch.fft.irfft(torch.fft.rfft(lines, 2 * bins).mul_(ramp)).narrow(-1, 0, bins)
        )
    return out
