"""Finding the geometry that leaves the least residual, while changing as few values as possible.

The method is variable projection with Kaufman's (1975) derivative. For the image `x` of the present
geometry, `Jₖ = ∂(F·A·x)/∂pₖ` says how the data would change with the parameter `pₖ`. Solving for `Jₖ`
as if it were data removes the part that another image would absorb, and a Gauss–Newton step follows.

Each value that differs from the given one multiplies the squared residual by `1 + TRUST²`. So a value
changes only if that explains a good share of the residual, and a right geometry stays as it is. The
same number gives the uncertainty, `TRUST·‖r‖·√((JᵀJ)⁻¹)ₖₖ`. It treats the residual as a systematic
error, which does not average out as noise would.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchspdhg.ct.calibration._coarse import CoarseScan
from torchspdhg.ct.calibration._parameters import Parameter, Values, changed
from torchspdhg.geometry.rotating import Rotating
from torchspdhg.operators import Radon

# On sound scans of ellipsoids, the coarse grid's bias was at most 0.16 in this unit, and mostly below
# 0.05. The other shares were set on the population's fitting seeds 0 to 60.
TRUST = 0.35
_EXPLORING = 0.15  # in place of TRUST on the way, when other errors still swell the residual
_CLOSE = {2: 0.02, 3: 0.04}  # a residual, as a share of the data, below which no value is far off
_FAIR = 0.15  # a residual, likewise, up to which more overlap can make up for a worse fit
_ROUGH = 0.1  # likewise, from which a truncated scan is searched for a distant geometry
_SOLVED = 0.25  # a change of sign that leaves this share of the residual was the fault
_FOLLOWED = {2: 2, 3: 1}  # how many of the best candidates are refined
_MOST_JUMPS, _MOST_STEPS = 3, 8
_NUDGE = 0.05  # coarse pixels, for a derivative
_LONGEST_STEP = 3.0  # coarse pixels, beyond which the data are no longer linear in a parameter
_SETTLED = 0.97  # a step that promises no smaller share of the squared residual is the last

_Key = frozenset[tuple[str, float]]  # `Values`, for a cache


class Trial(NamedTuple):
    """A geometry, as the `values` that differ from the given ones, with its best image."""

    values: Values
    rays: Radon
    image: Tensor
    residual: Tensor

    @property
    def squares(self) -> float:
        return float(self.residual.double().square().sum())


class Fit(NamedTuple):
    """The `values` that changed, every parameter's uncertainty, and the residual's share of the data."""

    values: Values
    uncertainties: Values
    before: float
    after: float


def fit(
    geometry: Rotating,
    parameters: Sequence[Parameter],
    levels: Sequence[CoarseScan],
    quick: bool,
    hint: Values | None = None,
) -> Fit:
    """Search on the first and coarsest of the `levels`, refine on each, and decide on the last.

    A `hint` takes the place of the search. A `quick` fit takes less care over the uncertainty of the
    values that stay.
    """
    rivals = [hint] if hint else _searched(geometry, parameters, levels[0])
    for level in levels[1:-1]:
        fitter = _Fitter(level, geometry, parameters)
        rivals = [fitter.refine(values, _EXPLORING)[0].values for values in rivals]
    fitter = _Fitter(levels[-1], geometry, parameters)
    results = [fitter.refine(values, TRUST) for values in rivals]
    given = fitter.trial({})
    best, jacobian = results[0]
    if any(trial.values for trial, _ in results):
        best, jacobian = min(results, key=lambda result: fitter.score(result[0].values))
    judges = [fitter]
    if levels[-1].truncated:  # a wrong geometry can fold into the grid what lies beyond it
        judges.append(_Fitter(levels[-1].widened(), geometry, parameters))
    if best.values and any(judge.score(best.values) >= judge.score({}) for judge in judges):
        best, jacobian = given, fitter.linearised(given)
    uncertainties = fitter.uncertainties(best, jacobian, quick)
    return Fit(best.values, uncertainties, fitter.share(given), fitter.share(best))


def _searched(
    geometry: Rotating, parameters: Sequence[Parameter], level: CoarseScan
) -> list[Values]:
    """The best values without the doubted parameters, and the best with them."""
    # A doubted value can mimic the others' errors, so those have a turn without it.
    plain = [p for p in parameters if p.doubt == 1]
    doubted = [p for p in parameters if p.doubt > 1]
    fitter = _Fitter(level, geometry, plain)
    found = fitter.search(plain)
    rivals = [found.values]
    if doubted and fitter.share(found) > _CLOSE[geometry.ndim]:
        other = _Fitter(level, geometry, parameters).search(doubted).values
        rivals += [other] if any(p.name in other for p in doubted) else []
    return rivals


def suspicious(geometry: Rotating, parameters: Sequence[Parameter], level: CoarseScan) -> bool:
    """Whether a whole fit is worth its cost, for a scan that a reconstruction fitted poorly.

    An object that is wider than the detector is reason enough for that. Its geometry is suspected
    only if the coarse residual is large too, or if a small change would clearly shrink it.
    """
    fitter = _Fitter(level, geometry, parameters)
    given = fitter.trial({})
    if any(p.lenient for p in parameters) or not level.truncated or fitter.share(given) > _ROUGH:
        return True
    return fitter.share(given) > _CLOSE[2] and bool(
        fitter.aim(given, fitter.linearised(given), TRUST)[0]
    )


class _Fitter:
    """The search and the refinement on one coarse copy of the scan."""

    def __init__(
        self, level: CoarseScan, geometry: Rotating, parameters: Sequence[Parameter]
    ) -> None:
        self._level, self._geometry, self._parameters = level, geometry, parameters
        self._units = np.array([p.step * level.factor for p in parameters])
        self._given = np.array([p.given for p in parameters])
        # The trial of the given values and the latest one; and what every score was made of.
        self._trials: dict[_Key, Trial] = {}
        self._shares: dict[_Key, float] = {}
        self._redundancies: dict[_Key, float] = {}

    def trial(self, values: Values) -> Trial:
        """Solve for the image of the geometry with these values."""
        if (key := frozenset(values.items())) not in self._trials:
            rays = self._level.rays(changed(self._geometry, values))
            kept = {own: trial for own, trial in self._trials.items() if not own}
            self._trials = kept | {
                key: Trial(values, rays, *self._level.solve(rays, self._level.data))
            }
        return self._trials[key]

    def share(self, trial: Trial) -> float:
        """The residual's norm over that of the data."""
        return math.sqrt(trial.squares) / max(float(self._level.data.norm()), 1e-30)

    def score(self, values: Values, trust: float = TRUST) -> float:
        """Compares geometries that are far apart; the lower, the better.

        Rays that overlap less, as with a steep pitch or a short span, fit any data better. Let `ν` be
        the share of white noise's energy that no image fits, and `ρ` that of the data. Then a share
        `ν` of the data is predicted from the rest, each with a relative error of `√(ρ/ν)`, and the
        score is the log-likelihood of that, `ν·log(ρ/ν)`, with the penalty for changed values on `ρ`.
        """
        if (key := frozenset(values.items())) not in self._shares:
            self._shares[key] = max(self.share(self.trial(values)) ** 2, 1e-30)
        # Only a large change counts for ν. A small one, or a fan, makes opposite rays interleave that
        # would have met. That lowers ν, but such rays test a real object no less.
        moves = np.abs(self._vector(values) - self._given) / self._units
        far = (
            p.name for p, move in zip(self._parameters, moves, strict=True) if move > _LONGEST_STEP
        )
        overlap = {name: values[name] for name in far if name != "fan"}
        if (own := frozenset(overlap.items())) not in self._redundancies:
            noise, rays = self._level.noise, self._level.rays(changed(self._geometry, overlap))
            left = self._level.solve(rays, noise)[1]
            self._redundancies[own] = max(float(left.norm() / noise.norm()) ** 2, 1e-30)
        redundancy = self._redundancies[own]
        # More overlap is no excuse for a poor fit, which a rig's posts would give to any geometry.
        if values and self._shares[key] > max(self.share(self.trial({})), _FAIR) ** 2:
            return math.inf
        return redundancy * math.log(self._shares[key] * self._penalty(values, trust) / redundancy)

    def search(self, suspects: Sequence[Parameter]) -> Trial:
        """Refine the given values. While that leaves much, jump to a suspect's best candidate."""
        start: Values = {}
        best, last = self.refine(start, _EXPLORING)[0], None
        score = functools.partial(self.score, trust=_EXPLORING)
        lenient = any(p.lenient for p in suspects)
        for _ in range(_MOST_JUMPS):
            if self.share(best) < _CLOSE[self._geometry.ndim] and (last or not lenient):
                break
            jumps = [(p.name, own) for p in suspects if p.name != last for own in p.candidates]
            # A wrong sign is the commonest large error, and finding it saves trying the rest.
            signs = [(name, own) for name, own in jumps if own[name] == -self._given_of(name)]
            enough = _SOLVED * self.share(self.trial(start))
            jumps = [
                own for own in signs if self.share(self.trial(start | own[1])) < enough
            ] or jumps
            jumps.sort(key=lambda jump: score(start | jump[1]))
            jumps = [jump for jump in jumps if score(start | jump[1]) < score(start)]
            if not jumps:
                break
            for _, jump in jumps[: _FOLLOWED[self._geometry.ndim]]:
                found = self.refine(start | jump, _EXPLORING)[0]
                best = min(best, found, key=lambda trial: score(trial.values))
            last, start = jumps[0][0], start | jumps[0][1]
        return best

    def refine(self, values: Values, trust: float) -> tuple[Trial, np.ndarray]:
        """Take Gauss–Newton steps. Also returns the last linearisation."""
        here = self.trial(values)
        for _ in range(_MOST_STEPS):
            jacobian, cost = self.linearised(here), self._cost(here, trust)
            aim, promised = self.aim(here, jacobian, trust)
            if aim == here.values or (new := self._step(here, aim, trust)) is here:
                break
            here = new
            if min(promised, self._cost(new, trust)) > _SETTLED * cost:
                break
        return here, jacobian

    def linearised(self, trial: Trial) -> np.ndarray:
        """`(parameters, rays)`: the change in the data that no image absorbs, for a unit of each."""
        level, columns = self._level, []
        base = level.project(trial.rays, trial.image)
        for parameter, unit in zip(self._parameters, self._units, strict=True):
            value = trial.values.get(parameter.name, parameter.given)
            # Away from zero, since the fan's sign mirrors the image.
            nudge = math.copysign(_NUDGE, value)
            nudged = changed(self._geometry, trial.values | {parameter.name: value + nudge * unit})
            rays = level.rays(nudged, trial.rays.domain_shape)
            columns.append((level.project(rays, trial.image) - base) / nudge)
        return level.solve(trial.rays, torch.cat(columns))[1].flatten(1).double().numpy()

    def uncertainties(self, best: Trial, jacobian: np.ndarray, quick: bool) -> Values:
        """How far each parameter can go, with the others following, before it would be changed back."""
        covariance, found = np.linalg.inv(_normal_matrix(jacobian)) * best.squares, {}
        full_turn = changed(self._geometry, best.values).full_turn
        for index, parameter in enumerate(self._parameters):
            # By the linear model, this move doubles the squared residual.
            move = self._units * covariance[index] / math.sqrt(covariance[index, index] or 1.0)
            linear = full_turn or (quick and parameter.name not in best.values)
            stretch = 1.0 if linear else self._stretch(best, move)
            found[parameter.name] = TRUST * parameter.doubt * stretch * float(move[index])
        return found

    def _stretch(self, best: Trial, move: np.ndarray) -> float:
        """How many times `move` it really takes, on its easier side, to double the squared residual.

        Without opposite rays an image absorbs more of a change than a short solve for it shows.
        """
        here = self._vector(best.values)
        for size in 2.0 ** np.arange(1, 6):
            sides = (self.trial(self._values(here + way * size * move)) for way in (1, -1))
            rise = min(trial.squares for trial in sides) / max(best.squares, 1e-300) - 1
            if rise >= 1:
                return max(size / math.sqrt(rise), size / 2)
        return math.inf

    def aim(self, here: Trial, jacobian: np.ndarray, trust: float) -> tuple[Values, float]:
        """The best values by the linear model, over every choice of those that may change."""
        normal, slope = _normal_matrix(jacobian), jacobian @ here.residual.double().numpy().ravel()
        now, squares = self._vector(here.values), here.squares
        best, least = here.values, math.inf
        for choice in itertools.product((False, True), repeat=len(now)):
            free = np.array(choice)
            step = np.where(free, 0, (self._given - now) / self._units)
            step[free] = np.linalg.solve(normal[np.ix_(free, free)], (slope - normal @ step)[free])
            aims = zip(self._parameters, now + step * self._units, free, strict=True)
            values = {p.name: p.clipped(float(value)) for p, value, own in aims if own}
            step = (self._vector(values) - now) / self._units
            cost = (squares - 2 * slope @ step + step @ normal @ step) * self._penalty(
                values, trust
            )
            if cost < least:
                best, least = values, cost
        return best, least

    def _step(self, here: Trial, aim: Values, trust: float) -> Trial:
        """The best point on the line towards `aim`, which is `here` if that leads nowhere."""
        now = self._vector(here.values)
        move = self._vector(aim) - now
        share = _LONGEST_STEP / max(np.abs(move / self._units).max(), _LONGEST_STEP)
        new = self.trial(aim if share == 1 else self._values(now + share * move))
        if self._cost(new, trust) >= self._cost(here, trust):
            new = self.trial(self._values(now + share * move / 3))
        elif not self._geometry.full_turn:  # where the linear model is too stiff; see `_stretch`
            onward = share * move * [p.name in aim for p in self._parameters]
            for times in (1, 2, 4):
                further = self.trial(self._values(self._vector(new.values) + times * onward))
                if further.squares >= new.squares:
                    break
                new = further
        return min(here, new, key=lambda trial: self._cost(trial, trust))

    def _values(self, vector: np.ndarray) -> Values:
        pairs = zip(self._parameters, vector.tolist(), strict=True)
        return {p.name: p.clipped(value) for p, value in pairs if value != p.given}

    def _given_of(self, name: str) -> float:
        return next(p.given for p in self._parameters if p.name == name)

    def _vector(self, values: Mapping[str, float]) -> np.ndarray:
        return np.array([values.get(p.name, p.given) for p in self._parameters])

    def _cost(self, trial: Trial, trust: float) -> float:
        return trial.squares * self._penalty(trial.values, trust)

    def _penalty(self, values: Values, trust: float) -> float:
        return math.prod(1 + (trust * p.doubt) ** 2 for p in self._parameters if p.name in values)


def _normal_matrix(jacobian: np.ndarray) -> np.ndarray:
    """`J·Jᵀ`, made invertible where the data say nothing of a parameter."""
    normal = jacobian @ jacobian.T
    return normal + np.eye(len(normal)) * (1e-9 * normal.trace() + 1e-30)
