"""A calibration as its user meets it: notes, flags and warnings, in the command line's units."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchspdhg.base.notes import Note
from torchspdhg.ct.calibration._calibration import (
    Calibration,
    Estimate,
)
from torchspdhg.ct.calibration._parameters import NARROWEST_FAN, even_steps
from torchspdhg.ct.checks.findings import Finding, finding
from torchspdhg.ct.checks.misfit import LEAST_AXIS_ERROR
from torchspdhg.geometry.rotating import Rotating

NOTED = "calibration"  # the kind of the notes
_CLEAR = 1.5  # a warning needs a value to move by this many of its uncertainties
#: For each parameter: what it is called, its unit, and the kind of its warning.
_WORDS = {
    "center": ("the axis's bin", "", "center"),
    "center_row": ("the central row", "", "center-row"),
    "roll": ("the panel's roll", "°", "roll"),
    "laminography": ("the laminography angle", "°", "laminography-angle"),
    "fan": ("the distance from source to detector", "", "distance"),
    "pitch": ("the pitch", "", "pitch"),
    "span": ("the span of the angles", "°", "angles"),
}


class Reading(NamedTuple):
    """An estimate in the command line's units."""

    before: float
    after: float
    uncertainty: float

    def shown(self, value: float, more_digits: int = 0) -> str:
        """A value, to the first two digits of the uncertainty."""
        known = math.isfinite(value) and 0 < self.uncertainty < math.inf
        digits = 1 + more_digits - math.floor(math.log10(self.uncertainty)) if known else 3
        return f"{round(value, digits) + 0.0:.12g}"


def _reading(estimate: Estimate, given: Rotating, file_bin: Callable[[float], float]) -> Reading:
    values = np.array([estimate.before, estimate.after, estimate.uncertainty])
    if estimate.name == "center":
        values[:2] = file_bin(estimate.before), file_bin(estimate.after)
    elif estimate.name == "fan":
        fans = np.abs(values[:2])
        with np.errstate(divide="ignore"):
            fans[1] = max(fans[1], NARROWEST_FAN) if estimate.changed else fans[1]
            values[:2] = given.shape[-1] * given.pixel_size / fans
            values[2] *= values[1] / fans[1]
    elif _WORDS[estimate.name][1] == "°":
        values = np.rad2deg(values)
    return Reading(*values.tolist())


class Report:
    """The notes and flags of a calibration.

    Args:
        calibration: What was found.
        file_bin: Turns a bin of the calibrated geometry into the file's.
        stored_angles: Those of every stored view as they were used, if some were left out.
        reversed_: Whether those angles are the negatives of the stated ones.
    """

    def __init__(
        self,
        calibration: Calibration,
        file_bin: Callable[[float], float] = float,
        stored_angles: np.ndarray | None = None,
        reversed_: bool = False,
    ) -> None:
        self._calibration, self._reversed = calibration, reversed_
        self._angles = calibration.given.angles if stored_angles is None else stored_angles
        self._estimates = {e.name: e for e in calibration.estimates}
        self._readings = {
            e.name: _reading(e, calibration.given, file_bin) for e in calibration.estimates
        }
        fan = self._estimates.get("fan")
        self._turns_back = fan is not None and fan.after < 0
        if self._turns_back and (pitch := self._readings.get("pitch")):
            self._readings["pitch"] = pitch._replace(after=-pitch.after)
        if span := self._readings.get("span"):  # as a range of all the stored views
            scale = abs(math.degrees(self._step())) * len(self._angles) / span.before
            self._readings["span"] = Reading(*(scale * value for value in span))

    def _step(self) -> float:
        return float(np.ptp(self._angles)) / (max(even_steps(self._angles), 2) - 1)

    def _moved(self, name: str) -> bool:
        return name in self._readings and self._readings[name].after != self._readings[name].before

    def flags(self) -> dict[str, str]:
        """The options that give the calibrated geometry when they are added to the stated ones."""
        given, found = self._calibration.given, self._calibration.geometry
        new = {n: own.shown(own.after, 1) for n, own in self._readings.items() if self._moved(n)}
        # An axis that stays keeps every bit, but for the rounding that a crop's offset has added.
        axis = self._readings["center"].before
        flags = {
            "center": new.get("center", repr(axis) if axis == given.center else f"{axis:.15g}")
        }
        if "roll" in self._readings and not self._readings["roll"].after:
            flags["tilt"] = "0"  # which keeps the views from being turned upright as well
        names = {
            "center_row": "center_row",
            "roll": "tilt",
            "laminography": "tilt",
            "pitch": "pitch",
        }
        flags |= {option: new[name] for name, option in names.items() if name in new}
        if "fan" in new:
            kept = found.source_radius < found.detector_distance
            flags["source_to_axis"] = f"{given.source_radius:.15g}" if kept else new["fan"]
            flags["source_to_detector"] = new["fan"]
        if "span" in new:
            stated = np.rad2deg(-self._angles if self._reversed else self._angles)
            last = stated[0] + math.copysign(float(new["span"]), stated[-1] - stated[0])
            flags |= {"angles": f"{stated[0] + 0.0:.9g}:{last:.9g}", "angle_unit": "degrees"}
        if self._turns_back or self._reversed:
            flags["sense"] = "same" if self._turns_back == self._reversed else "reversed"
        return flags

    def notes(self) -> list[Note]:
        """A line for each value, and one for the residual."""
        notes = [self._note(name) for name in self._readings if self._worth_a_note(name)]
        if self._turns_back:
            notes.append(Note("calibrated the sense of rotation: it is the other way", NOTED))
        before, after = self._calibration.before, self._calibration.after
        text = f"calibration took the coarse residual from {before:.1%} to {after:.1%} of the data"
        if self._calibration.by_moments:
            text = (
                "calibration went by the moments of the views, which the given geometry contradicts"
            )
        if self._calibration.by_contest:
            text = f"calibration took {1 - after:.0%} off a small reconstruction's objective"
        if not any(e.changed for e in self._calibration.estimates):
            text = f"calibration left the geometry as it was; the coarse residual is {after:.1%} of the data"
        return [*notes, Note(text, NOTED)]

    def _worth_a_note(self, name: str) -> bool:
        """A parallel beam has no distance, unless it turned out to be a fan."""
        return math.isfinite(self._readings[name].after)

    def _note(self, name: str) -> Note:
        (label, unit, _), own = _WORDS[name], self._readings[name]
        before, after, doubt = (own.shown(value) + unit for value in own)
        if not self._estimates[name].known:
            # A stated value that nothing contradicts is no cause for alarm; an axis is always needed.
            kind = "doubt" if self._estimates[name].doubted or name == "center" else NOTED
            return Note(f"the data hardly tell {label}, which stays {after}", kind)
        if not self._moved(name):
            return Note(f"calibrated {label}: {before} stays, ± {doubt}", NOTED)
        before = before if math.isfinite(own.before) else "a parallel beam"
        scale = "; the data fix the fan angle, but not the image's scale" if name == "fan" else ""
        return Note(f"calibrated {label}: from {before} to {after} ± {doubt}{scale}", NOTED)

    def warnings(self, misfit: float) -> list[Finding]:
        """The warning for the value that is most clearly wrong, if any is. One cure serves for all."""
        moves = {e.name: abs(e.after - e.before) / e.uncertainty for e in self._estimates.values()}
        names = [name for name in moves if moves[name] > _CLEAR or self._calibration.by_contest]
        if "center" in names and abs(np.subtract(*self._readings["center"][:2])) < LEAST_AXIS_ERROR:
            names.remove("center")
        # Under a gross fault, the other values were found only roughly and are mere symptoms. So is an axis.
        fan_is_gross = self._turns_back or not self._calibration.given.divergent
        gross = [n for n in names if n == "span" or (n == "fan" and fan_is_gross)]
        names = (
            ["pitch"] if "pitch" in names else gross or [n for n in names if n != "center"] or names
        )
        if not names:
            return []
        kind, text = self._fault(max(names, key=moves.__getitem__))
        gain = self._calibration.before / max(self._calibration.after, 1e-30)
        evidence = (
            f"the residual is {misfit:.2g} times what noise explains, and a coarse fit is "
            f"{gain:.2g} times closer"
        )
        if self._calibration.by_moments:
            evidence = "the views contradict each other, but agree"
        if self._calibration.by_contest:
            evidence = f"a small reconstruction's objective is {1 - 1 / gain:.0%} lower"
        return [finding(kind, f"{evidence} {text}", "--calibrate")]

    def _fault(self, name: str) -> tuple[str, str]:
        (label, unit, kind), own = _WORDS[name], self._readings[name]
        before, after = (own.shown(value, -1) + unit for value in own[:2])
        if name == "fan" and not math.isfinite(own.before):
            return (
                "fan",
                f"as a fan beam, not a parallel one, with the source {after} from the axis",
            )
        if name == "fan" and self._turns_back:
            return "sense", "with the sense of rotation reversed"
        if name == "pitch" and own.before * own.after < 0:
            return kind, f"if the helix runs the other way, with the pitch {after}, not {before}"
        if name in ("center", "center_row"):  # the scan may be binned or cropped, unlike its file
            shift = own.after - own.before
            way = "higher" if shift > 0 else "lower"
            return kind, f"with {label} {own.shown(abs(shift), -1)} pixels {way}"
        return kind, f"with {label} at {after}, not {before}"


def repeating(flags: Mapping[str, Any], where: str = "") -> Note:
    """The note that gives the flags with which a run needs no calibration."""
    words = (
        f"--{name.replace('_', '-')}{'=' if str(value).startswith('-') else ' '}{value}"
        for name, value in flags.items()
    )
    return Note(
        f"to repeat the calibrated run{where}, replace --calibrate by {' '.join(words)}", NOTED
    )
