"""What goes wrong with a scan. Each fault changes a sound `Case` before its photons are counted.

A fault either changes what happened, such as `case.integrals`, or what the user believes, which is
`case.options` and `case.theta`. `case.geometry` stays the truth.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from tests.population.solids import CYLINDER
from torchspdhg.geometry.rotating import harmonic_waves


class Fault(NamedTuple):
    """How to spoil a case, the kinds of warning that name it, and the settings where it can happen."""

    spoil: Callable
    causes: tuple[str, ...]
    strengths: tuple
    needs: dict


FAULTS: dict[str, Fault] = {}


def fault(causes, strengths, **needs):
    """Register a function of a case and one of the three `strengths`, from weak to strong."""

    def register(spoil):
        name = spoil.__name__.replace("_", "-")
        FAULTS[name] = Fault(spoil, tuple(causes.split()), strengths, needs)
        return spoil

    return register


def _some_views(case):
    views = len(case.geometry)
    first, count = case.random.integers(views), case.random.integers(1, 7)
    return np.unique([*range(first, min(first + count, views)), case.random.integers(views)])


def _signed(case, size):
    return case.random.choice([-1, 1]) * size


@fault("lost-views air", (0.5, 0.02, 0.0))
def lost_beam(case, share):
    case.beam[_some_views(case)] = share


@fault("lost-views", (1, 3, 6))
def flats_among_views(case, count):
    case.integrals[case.random.choice(len(case.geometry), count, replace=False)] = 0


@fault("fields", (0.05, 0.3, 1.0), flats=[True])
def lit_darks(case, share):
    case.darks[case.random.choice(6, case.random.integers(1, 4), replace=False)] = share


@fault("fields air", (0.8, 0.3, 0.0), flats=[True])
def dark_flats(case, share):
    case.flats[case.random.choice(6, case.random.integers(1, 3), replace=False)] = share


@fault("fields rings", (1, 1, 2), flats=[True])
def sample_in_flats(case, count):
    case.flats[:count] = np.exp(-case.integrals[0])


@fault("air level", (1.06, 1.25, 2.0), flats=[True])
def exposure(case, factor):
    case.flats *= factor ** _signed(case, 1.0)


@fault("air", (0.95, 0.8, 0.55))
def drift(case, last):
    case.beam[:, 0, 0] = np.linspace(1, last, len(case.beam))


@fault("air", (0.02, 0.06, 0.2))
def flicker(case, deviation):
    case.beam *= np.exp(case.random.normal(0, deviation, case.beam.shape))


@fault("rings", (0.01, 0.03, 0.08))
def stripes(case, deviation):
    gains = case.random.normal(0, deviation / 2, case.integrals.shape[1:])
    first = case.random.integers(12, gains.shape[1] - 20)
    gains[:, first : first + case.random.integers(1, 10)] += _signed(case, 2 * deviation)
    case.integrals += gains


@fault("outliers", (0.001, 0.004, 0.015))
def zingers(case, share):
    hit = case.random.random(case.integrals.shape) < share
    case.integrals[hit] = -case.random.uniform(0.3, 1.5, hit.sum())


def _two_energies(integrals, ratio):
    soft = 2 * ratio / (1 + ratio)
    return -scipy.special.logsumexp([-soft * integrals, -soft / ratio * integrals], 0, 0.5)


@fault("beam-hardening", (2.0, 4.0, 8.0))
def hardening(case, ratio):
    case.integrals = _two_energies(case.integrals, ratio)
    case.left_open.add("scale")


@fault("metal", (6.0, 12.0, 30.0), object=["compact", "long", "porous", "wide"])
def metal(case, depth):
    """Two pins, which harden the beam and starve it."""
    radius, towards = 0.06 * case.field.radius, case.random.uniform(0, 2 * math.pi)
    places = 0.3 * case.field.radius * np.exp(1j * (towards + np.array([0, 2.5])))
    shape = CYLINDER, depth / (2 * radius), radius, radius, max(0.5 * case.field.height, 4)
    case.unjudged = np.array([[*shape, place.real, place.imag, 0, 0] for place in places])
    case.integrals += _two_energies(case.projected(solids=case.unjudged), 5.0)


@fault("dead-row", (1, 1, 2), beam=["stack", "cone"])
def dead_row(case, count):
    rows = case.integrals.shape[1]
    first = case.random.integers(rows // 4, 3 * rows // 4)
    case.dead[first : first + count] = True


@fault("motion", (0.5, 1.2, 3.0))
def jitter(case, deviation):
    shifts = case.random.normal(0, deviation, len(case.geometry))
    waves = harmonic_waves(case.geometry.angles)
    shifts -= waves @ np.linalg.lstsq(waves, shifts)[0]  # that part only moves the object
    case.integrals = case.projected(shifts=shifts)


@fault("tilt", (1.5, 3.0, 5.0), beam=["stack"])
def tilted_axis(case, degrees):
    case.integrals = case.projected(roll=math.radians(_signed(case, degrees)))


@fault("axes", (1, 1, 1), beam=["stack"])
def axis_along_rows(case, _):
    case.transposed = True
    case.options.pop("center", None)


@fault("values", (1, 1, 1))
def counts_as_integrals(case, _):
    case.options["values"] = "line-integrals"


@fault("center", (1.0, 2.5, 6.0))
def wrong_center(case, bins):
    case.options["center"] = case.center + _signed(case, bins)


@fault("angles", (1, 1, 1), beam=["parallel", "stack", "fan", "cone"], turn=["half", "full"])
def no_angles(case, _):
    """The first view then counts as 0°, which only turns the sample."""
    first = case.geometry.angles[0]
    places = (case.solids[:, 5] + 1j * case.solids[:, 6]) * np.exp(-1j * first)
    case.solids[:, 5], case.solids[:, 6] = places.real, places.imag
    case.solids[:, 8] -= first
    case.geometry, case.theta = case.geometry.replace(angles=case.geometry.angles - first), None


@fault("angles", (1, 1, 1))
def zero_angles(case, _):
    case.theta = 0 * case.theta


@fault("angles", (1.04, 1.11, 2.0), beam=["parallel", "stack", "fan", "cone"])
def wrong_span(case, factor):
    case.theta = case.theta[0] + (case.theta - case.theta[0]) * factor ** _signed(case, 1.0)


@fault("sense", (1, 1, 1), beam=["fan", "cone"])
def other_way(case, _):
    case.theta = -case.theta


@fault("fan", (1, 1, 1), beam=["fan"])
def fan_as_parallel(case, _):
    for name in ("source_to_axis", "source_to_detector", "curved"):
        case.options.pop(name, None)
    case.options["pixel_size"] = case.geometry.voxel_size


@fault("distance", (1.25, 1.65, 2.5), beam=["fan", "cone", "helix"])
def wrong_distance(case, factor):
    """Both distances, so that the fan angle is wrong and the voxel right."""
    factor = factor if case.random.random() < 0.6 else 1 / min(factor, 1.5)
    case.options["source_to_axis"] *= factor
    case.options["source_to_detector"] *= factor


@fault("center-row", (0.15, 0.3, 0.45), beam=["cone"])
def wrong_row(case, share):
    rows = case.geometry.shape[1]
    shift = _signed(case, share * rows)
    case.options["center_row"] = float(np.clip(case.geometry.center_row + shift, 0, rows - 1))


@fault("tilt roll", (1.5, 3.0, 5.0), beam=["cone", "helix"])
def rolled_panel(case, degrees):
    case.geometry = case.geometry.replace(tilt=math.radians(_signed(case, degrees)))
    case.integrals = case.projected()


@fault("pitch", (1.2, 2.0, -1.0), beam=["helix"])
def wrong_pitch(case, factor):
    case.options["pitch"] *= factor ** _signed(case, 1.0)


@fault("laminography-angle", (2.5, 5.0, 10.0), beam=["laminography"])
def wrong_plate_angle(case, degrees):
    case.options["tilt"] += _signed(case, degrees)
