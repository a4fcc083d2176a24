"""Making the duals nearly feasible before the last repair, which then costs far less.

The plain repair pays for the worst violation at every pixel. Here, in each round, the regulariser's duals
absorb the rough part of the violation by sweeps, and the data's duals absorb the rest through a filtered
projection. No step needs to be exact, since the repair is.

For feasible duals, the gap is the sum of each block's Fenchel-Young gap and of `⟨z, x − lower⟩`. The first
rounds keep the regulariser's share small, and leave to the data whatever would raise it. The blocks'
shares then tell which gap is within reach, before any projection is spent. The last rounds only seek
feasibility.

These words name amounts of the objective, one for each batch item:

- `enough` is the gap at which the run can stop, and `aim` is the smaller one that the rounds keep to.
- `shares` is the sum of the blocks' Fenchel-Young gaps.
- `spent` is the gap if the duals were feasible as they are, and `owed` is what the repair would add.
- `reached` is the gap that the polish has left, or that it expected when it gave up.

A *careful* round is one of the first kind. A *thrifty* polish gives up once `enough` is out of reach.
"""

import functools
import math
from collections.abc import Callable
from contextlib import ExitStack

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import quotient, spread
from torchspdhg.certificate._repair import Repair
from torchspdhg.certificate._rounding import Primal
from torchspdhg.certificate._slow_modes import SlowModes
from torchspdhg.certificate._sweeps import Sweeps, support_of
from torchspdhg.certificate._terms import ROUNDINGS, Terms, in_bands, on_image
from torchspdhg.functionals.forms import BoxForm, FieldForm
from torchspdhg.operators import LinearOperator
from torchspdhg.solver import RunView, per_item, plain_tgv
from torchspdhg.storage import GridPart

# These were tuned on photographs, heads and measured slices, in parallel, fan and cone beams, with few views
# and short arcs among them.
_STIFFNESSES = 0.4, 0.15  # of the careful rounds, in units of the weight over the image's height
_LEAST_STIFFNESS = 0.04  # below which a careful round is no better than any other
_MOST_ROUNDS = 7
_UNMEASURED = 2.0  # a step this many times the usual one seeks what no ray sees
# The aim over the blocks' shares: the least that can succeed, the usual one, and the most that is of use.
_LEAST_MARGIN, _MARGIN, _WIDEST_MARGIN = 1.06, 1.3, 20.0
# The aim over the gap that is enough, before lifting; and before spreading, which costs more.
_SPENDABLE = 0.9, 0.7
_SHRINK = 0.4  # of the margin
_OVERSTEP = 1.5  # a filtered step on the violation falls short, as it spills onto feasible pixels
# Added in each further round, since keeping to the aim takes a smooth step partly back.
_MORE_OVERSTEP = 0.5
_PROGRESS = 0.3  # the share of the violation's cost that a round usually leaves
_SWEEPS = 60, 110  # in a round; between these, as many as cost about one projection pair
_MORE_SWEEPS = 1.3  # in each further round, since what is left is smoother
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
    """A copy of the duals, on its way to a tight lower bound.

    Its large arrays may be the solver's own, which are put back when the `loans` end.
    """

    def __init__(
        self, solver: RunView, repair: Repair, primal: Primal, slow: SlowModes, loans: ExitStack
    ) -> None:
        self._repair, self._primal, self._x = repair, primal, solver.x
        self._terms, self._storage = terms, storage = repair.terms, repair.terms.storage
        self._backend, (self._lower, self._upper) = solver.kernel_backend, limits(terms)
        self._bounded = self._lower > -math.inf
        duals, self._duals = terms.duals(solver), [*map(storage.zero_duals, range(len(terms.data)))]
        for rays in storage.rays():
            rays[self._duals] = slow.corrected(rays, rays[duals].clone())
        self._duals += [loans.enter_context(terms.lent(solver, y)) for _, y in terms.priors(duals)]
        # The solver's `z` knows nothing of that correction, but will do for the first round.
        self._z = loans.enter_context(terms.lent(solver, terms.running_adjoint(solver)))
        self._absorb_in_upper_bound()
        self._spectrum = terms.data[0].A.spectrum()
        self._views = sum(block.A.range_shape[0] for block in terms.data)
        filtered = self._spectrum is not None
        self._sweeps = min(max(filtered * self._views // 2, _SWEEPS[0]), _SWEEPS[1])
        norm, zero = _field_norm(terms), self._lower if self._bounded else 0.0
        assert norm is not None
        heights = (
            terms.max((terms.image(part, solver.x) - zero).abs_()) for part in storage.grid()
        )
        weight = per_item(terms.problem, norm.weight).view_as(primal.objective)
        self._unit = quotient(weight, storage.largest(heights))
        #: What the gap gains for each unit of the anchors that is added to the data's duals.
        self._covered = repair.covered(solver.x)
        if zero:
            in_all = storage.total(terms.sum(part[repair.coverage]) for part in storage.grid())
            self._covered = self._covered - zero * in_all
        self.rounds, self._spendable = 0, _SPENDABLE[not repair.lifts]

    def bound(self, enough: Tensor, thrifty: bool) -> Tensor | None:
        """The lower bound, once it is within `enough` of the objective or will get no nearer.

        If `thrifty`, the work ends with no bound as soon as `enough` is out of reach. `reached` is then
        about the gap that it would have left.
        """
        stiffness = _STIFFNESSES[0]
        self._absorb_in_prior(2 * self._sweeps // 3, stiffness)
        shares = self._spent() - self._paired(lambda z: z)
        self.reached = _LEAST_MARGIN * shares / self._spendable
        within_reach = self.reached <= enough
        if thrifty and not within_reach.all():
            return None
        aim = torch.minimum(self._spendable * enough, _WIDEST_MARGIN * shares)
        aim = torch.where(within_reach, aim, _MARGIN * shares)
        # Lowering z takes an accurate step, which only a filtered projection gives.
        for following in (*_STIFFNESSES[1:], 0.0) if self._spectrum is not None else ():
            length = self._absorb_in_data(stiffness, 1.0)
            if (stiffness := following / max(length, 1.0)) < _LEAST_STIFFNESS:
                break
            self._renew(aim)
            self._absorb_in_prior(2 * self._sweeps // 3, stiffness)
        self._shrink(quotient(_SHRINK * (aim - shares), self._primal.penalty).clamp(0, 0.1))
        if not self._seek_feasibility(aim, torch.maximum(enough, aim / self._spendable), thrifty):
            return None
        self._renew()  # since the sweeps' `z` has drifted by rounding
        bound = self._repair.lower_bound(self._duals, self._z, self._x) - self._of_upper_bound
        self.reached = self._primal.objective - bound
        return bound

    def _seek_feasibility(self, aim: Tensor, enough: Tensor, thrifty: bool) -> bool:
        """Take rounds until the repair will leave a gap of `enough`. False if `thrifty` and it never will."""
        falls_short = self._spectrum is not None and self._bounded
        for number in range(_MOST_ROUNDS):
            self._renew(aim)
            self._absorb_in_prior(round(self._sweeps * _MORE_SWEEPS ** min(number, 3)))
            spent, left = self._spent(), _MOST_ROUNDS - self.rounds
            violation = -self._paired(lambda z: z.clamp(max=0) if self._bounded else -z.abs())
            stubborn = violation * _PROGRESS ** max(min(left, 3 - number), 0) > enough / 3
            self.reached = aim + stubborn * violation / 2
            if thrifty and (self.reached > enough).any():
                return False
            owed = self._repair.cost(self._duals, self._z, self._x)
            if ((spent + owed <= 0.98 * enough) | (owed <= 0.03 * spent)).all() or left <= 0:
                break
            aim, enough = self.reached, torch.maximum(enough, self.reached / self._spendable)
            overstep = _OVERSTEP + min(number, 2) * _MORE_OVERSTEP
            self._absorb_in_data(0.0, overstep if falls_short else 1.0)
        return True

    def _renew(self, aim: Tensor | None = None) -> None:
        """Compute `z` afresh. First move the data's duals along their anchors until the gap is about `aim`."""
        if aim is not None and self._bounded:
            if self._lower:  # the gap then depends on `z`, which a data step has overwritten
                self._renew()
            lift = quotient(aim - self._spent(), self._covered).clamp(-0.1, 0.1)
            for rays in self._storage.rays():
                y = rays[self._duals]
                y.addcmul_(spread(lift, y), self._repair.anchor(rays))
                rays[self._duals] = rays.f.nearest_dual(y)
        self._terms.adjoint(self._duals, self._z)
        self._absorb_in_upper_bound()

    def _shrink(self, share: Tensor) -> None:
        """Take a `share` off the regularisers' duals, which gives them room to absorb a violation."""
        for _, y in self._terms.priors(self._duals):
            for part in self._storage.grid():
                own = part.edit(y)
                own.mul_(1 - spread(share, own))

    def _paired(self, of_z: Callable[[Tensor], Tensor]) -> Tensor:
        """`⟨of_z(z), x − lower⟩`, or with `x` itself if there is no bound."""
        terms, zero = self._terms, self._lower if self._bounded else 0.0

        def on_part(part: GridPart) -> Tensor:
            bands = in_bands(terms.batch_ndim, part[self._z], part[self._x])
            total = torch.stack([terms.sum(of_z(z) * x) for z, x in bands]).sum(0)
            return total - zero * terms.sum(of_z(terms.image(part, self._z))) if zero else total

        return self._storage.total(map(on_part, self._storage.grid()))

    def _absorb_in_upper_bound(self) -> None:
        """Where the image is at its upper bound `u`, that bound's dual `μ ≥ 0` raises `z` to zero.

        Its conjugate is `u·Σμ`. A repair only shrinks it, and `u` is positive, so that sum still holds
        afterwards.
        """
        terms, self._of_upper_bound = self._terms, torch.zeros_like(self._primal.objective)
        if math.isinf(self._upper):
            return

        def absorbed(part: GridPart) -> Tensor:
            z = terms.problem.image(part.edit(self._z))
            dual = z.neg().clamp_(min=0).mul_(terms.image(part, self._x) >= self._upper)
            z += dual
            return terms.sum(dual)

        total = self._storage.total(map(absorbed, self._storage.grid()))
        self._of_upper_bound = self._upper * total * (1 + 4 * ROUNDINGS * terms.eps)

    def _absorb_in_prior(self, count: int, stiffness: float = 0.0) -> None:
        """Make `count` sweeps, which are careful of their cost if there is a `stiffness`."""
        terms, storage = self._terms, self._storage
        careful = stiffness > 0 and not terms.has_field  # no data term could take TGV's field
        sweep = Sweeps(terms, self._backend, self._lower, count, stiffness * self._unit)
        fits, operators = len(terms.data), [block.A for block in terms.regularizers]
        duals = self._duals[fits:]
        del self._duals[fits:]  # so that a sweep which replaces one frees it
        for part in storage.grid() if careful else ():
            sweep.add_pull(part.edit(self._z), part[self._x], -1)
        storage.sweep(sweep, self._z, duals, operators, count, self._x if careful else None)
        for part in storage.grid() if careful else ():
            sweep.add_pull(part.edit(self._z), part[self._x], 1)
        self._duals += duals

    def _spent(self) -> Tensor:
        """The gap if the duals were feasible as they are."""
        terms, spent = self._terms, self._primal.objective + self._terms.conjugates(self._duals)
        spent = spent + self._of_upper_bound
        if not (self._bounded and self._lower):
            return spent
        sums = (terms.sum(terms.image(part, self._z)) for part in self._storage.grid())
        return spent - self._lower * self._storage.total(sums)

    def _masked(self, part: GridPart) -> Tensor:
        """A part's image in `z`, to be changed, and now zero outside any support: there any `z` is feasible."""
        z, inside = self._terms.problem.image(part.edit(self._z)), support_of(part.g)
        return z if inside is None else z.mul_(inside)

    def _to_wanted_change(self, stiffness: float) -> None:
        """Overwrite the image in `z` with what should be added to it.

        Raising `z` where it is negative costs `⟨change, x⟩` of the bound. A careful round wins that back
        by lowering `z` where it is positive, by up to `stiffness` times the image's height above its bound.
        """
        for part in self._storage.grid():
            z = self._masked(part).neg_()
            if self._bounded and stiffness:
                least = self._lower - self._terms.image(part, self._x)
                torch.maximum(z, least.mul_(spread(stiffness * self._unit, z)), out=z)
            elif self._bounded:
                z.clamp_(min=0)

    def _absorb_in_data(self, stiffness: float, overstep: float) -> float:
        """One filtered, exactly scaled gradient step towards the wanted `z`, which it overwrites.

        Returns its length over the usual one, before that is limited to `_UNMEASURED`.
        """
        terms, storage, wanted = self._terms, self._storage, self._z
        self.rounds += 1
        self._to_wanted_change(stiffness)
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
        step, length = quotient(squares, storage.total(reached)), 1.0
        if self._spectrum is not None and self._spectrum.level is not None:
            usual = 1 / (self._spectrum.level * self._views)
            step, length = step.clamp(max=_UNMEASURED * usual), float(step.max()) / usual
        step = overstep * step * peak
        for rays in storage.rays():
            y = rays[self._duals]
            rays[self._duals] = rays.f.nearest_dual(y.addcmul_(spread(step, y), rays[changes]))
        return length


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
