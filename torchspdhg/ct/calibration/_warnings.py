"""Warning of a wrong geometry after a run.

A poor misfit, a high score or the moments of the views raise the suspicion, and cost next to nothing.
Only then is the scan solved again, on small copies, to find the geometry that explains it.
"""

import math

from torchspdhg.base.notes import as_note
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.calibration._calibration import Calibrator, obstacle
from torchspdhg.ct.calibration._parameters import NARROWEST_FAN, Values
from torchspdhg.ct.calibration._report import NOTED, Report
from torchspdhg.ct.calibration._scores import scores_of
from torchspdhg.ct.checks.findings import Finding, finding
from torchspdhg.ct.checks.misfit import Solution
from torchspdhg.geometry import ConeBeam

_SUSPECT = 1.3  # the misfit of a run from which its geometry is checked
# The score from which a parameter is tried. Set on seeds 3000 to 3300 of the population.
_LEAD = 0.1
_EXPLAINED = 0.75  # a warning needs the coarse residual to fall to this share
_FEWEST_ROWS = 16  # of a stack, for a lean
# Kinds of warning after which no geometry can fit, and those that a wrong geometry can set off.
_OVERRIDING = {"values", "axes", "angles", "lost-views"}
_SYMPTOMS = {"poor-fit", "beam-hardening", "motion", "center", "sense"}
_ASIDE = {"level", "rings"}  # kinds that explain neither a poor fit nor a score


def with_wrong_geometry(
    known: list[Finding], scan: Scan, misfit: float, solution: Solution | None = None
) -> list[Finding]:
    """A run's `known` warnings, revised if another geometry clearly explains its scan better.

    The geometry's warnings then take the place of those that a wrong geometry sets off falsely.
    A scan that fits as well as its noise allows costs only the scores of the run's `solution`, and the
    moments of one parallel sinogram, which can show a fault that an image would hide.
    """
    kinds, geometry = {entry["kind"] for entry in known}, scan.geometry.rotating()
    calibrated = any(as_note(note).kind == NOTED for note in scan.notes)
    if calibrated or kinds & _OVERRIDING or geometry is None or obstacle(geometry):
        return known
    poor_fit = misfit > _SUSPECT
    scores = {} if solution is None or poor_fit else scores_of(solution, geometry)
    leads = {name: score for name, score in scores.items() if abs(score) > _LEAD}
    if not (poor_fit or leads or geometry.is_parallel_slice):
        return known
    calibrator = Calibrator.of(scan, quick=True)
    # A wrong central row has no score of its own, but it raises the others.
    doubted = poor_fit or (bool(leads) and geometry.is_cone and geometry.orbit == "circle")
    found = _by_fit(calibrator, misfit) if calibrator.suspects(doubted) else []
    if not found and (poor_fit or leads) and kinds <= _SYMPTOMS | _ASIDE:
        found = _lean(scan) if poor_fit or "center" in leads else []
        found = found or _by_contest(calibrator, None if poor_fit else leads, misfit)
    if (found or "poor-fit" in kinds) and _angles_were_guessed(scan):
        text = "the angles were guessed, and the views do not fit them; give --angles, or find their span"
        found = [own for own in found if own["kind"] == "angles"]
        found = found or [finding("angles", text, "--calibrate")]
    # A fault that is named already has a more direct cure.
    named = {entry["kind"] for entry in found}
    if named <= kinds:
        return known
    return found + [entry for entry in known if entry["kind"] not in _SYMPTOMS | named]


def _angles_were_guessed(scan: Scan) -> bool:
    return any(note.kind == "guess" and "--angles" in note for note in map(as_note, scan.notes))


def _by_fit(calibrator: Calibrator, misfit: float) -> list[Finding]:
    calibration = calibrator.run()
    explained = calibration.by_moments or calibration.after < _EXPLAINED * calibration.before
    return Report(calibration).warnings(misfit) if explained else []


def _by_contest(calibrator: Calibrator, leads: Values | None, misfit: float) -> list[Finding]:
    if (calibration := calibrator.contested(leads)) is None:
        return []
    return Report(calibration).warnings(misfit)


def _lean(scan: Scan) -> list[Finding]:
    """A parallel stack is a cone with a distant source, and the lean of its axis is that cone's roll."""
    flat, shape = scan.geometry.rotating(), scan.sinogram.shape
    # A stack that no file gave may be a batch of unrelated scans.
    if flat is None or not flat.is_parallel_slice or scan.mends is None or scan.aspect != 1:
        return []
    if len(shape) != 3 or shape[0] < _FEWEST_ROWS:
        return []
    distance = shape[-1] * flat.pixel_size / NARROWEST_FAN
    cone = ConeBeam(
        flat.angles,
        shape[::2],
        source_to_axis=distance,
        source_to_detector=distance,
        center=flat.center,
        pixel_size=flat.pixel_size,
    )
    panel = scan.mapped(lambda values: values.transpose(0, 1), cone)
    if (found := Calibrator.of(panel, quick=True).contested(None, only="roll")) is None:
        return []
    tilt = scan.mends.get("tilt", 0.0) + math.degrees(found.estimates[0].after)
    text = f"a small reconstruction's objective is {1 - found.after:.0%} lower if the axis leans"
    return [finding("tilt", f"{text} by {tilt:.2g}°", f"--axis-tilt={tilt:.2g}")]
