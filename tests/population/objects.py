"""The kinds of sample. Each function draws solids for a `Field` of view."""

import math
from typing import NamedTuple

import numpy as np

from tests.population.solids import BOX, CYLINDER, ELLIPSOID

_ENDLESS = 1e4


class Field(NamedTuple):
    """The radius and the half-height that the scanner sees, in voxels.

    `form` is "slices" for a few rows, "volume", or "flat" for laminography. In the middle of the scan
    the rays run across the direction `facing`.
    """

    radius: float
    height: float
    form: str
    facing: float


def _body(random, field, a, b, long=False, form=None):
    """A body of unit value near the axis."""
    x, y = random.uniform(-0.05, 0.05, 2) * field.radius
    if form is None:
        form = ELLIPSOID if random.random() < 0.5 and not long else CYLINDER
    half_height = random.uniform(0.6, 0.8) * field.height
    if field.form == "slices" or (long and field.form == "volume"):
        half_height = _ENDLESS
    if form == BOX:  # whose corners then reach no farther than the ellipse does
        a, b = np.array([a, b]) * max(a, b) / math.hypot(a, b)
    return [form, 1.0, a, b, half_height, x, y, 0.0, random.uniform(0, math.pi)]


def _filled(random, field, body, count, sizes=(0.05, 0.22), values=(-1.0, 1.3)):
    """The body with up to `count` inclusions, none of which touches another or the surface."""
    _, _, a, b, c, x, y, z, turn = body
    places, radii, solids = np.empty((0, 3)), np.empty(0), [body]
    for _ in range(6 * count):
        radius = min(random.uniform(*sizes) * field.radius, 0.7 * min(a, b))
        tall = min(radius, 0.5 * c)
        spread = 0.5 * radius if field.form == "slices" else min(c, 1.3 * field.height)
        u, v, w = random.uniform(-1, 1, 3) * [a, b, spread]
        across = (u / (a - radius)) ** 2, (v / (b - radius)) ** 2
        along = (w / (c - tall)) ** 2
        outwards = {
            ELLIPSOID: sum(across) + along,
            CYLINDER: max(sum(across), along),
            BOX: max(*across, along),
        }
        if outwards[body[0]] > 0.9:
            continue
        cos, sin = math.cos(turn), math.sin(turn)
        place = [x + cos * u - sin * v, y + sin * u + cos * v, z + w]
        if (np.linalg.norm(places - place, axis=1) < radii + radius).any():
            continue
        places, radii = np.vstack([places, place]), np.append(radii, radius)
        axes = radius, radius * random.uniform(0.5, 1), tall
        solids.append([ELLIPSOID, random.uniform(*values), *axes, *place, random.uniform(0, 3)])
        if len(radii) == count:
            break
    return solids


def _count(field, in_a_slice):
    return round(in_a_slice * (2 if field.form == "volume" else 1))


def compact(random, field, share=(0.55, 0.85), long=False):
    a = random.uniform(*share) * field.radius
    form = BOX if random.random() < 0.2 else None
    body = _body(random, field, a, a * random.uniform(0.6, 1), long, form)
    return _filled(random, field, body, _count(field, random.integers(4, 14)))


def wide(random, field):
    """From a little wider than the view to four times as wide."""
    times = random.uniform(1.15, 4)
    a, form = times * field.radius, random.choice([CYLINDER, CYLINDER, BOX])
    body = _body(random, field, a, a * random.uniform(0.7, 1), True, form)
    return _filled(random, field, body, min(_count(field, random.uniform(4, 10) * times**2), 150))


def porous(random, field):
    """A round core full of pores, half of the time wider than the view."""
    times = random.uniform(0.7, 0.88) if random.random() < 0.5 else random.uniform(1.2, 3)
    body = _body(random, field, times * field.radius, times * field.radius, times > 1, CYLINDER)
    count = min(_count(field, 60 * times**2), 250)
    return _filled(random, field, body, count, (0.04, 0.12), (-1, -1))


def plate(random, field):
    """A board or a film, half of the time wider than the view. It faces the middle of the scan."""
    times = random.uniform(0.6, 0.85) if random.random() < 0.5 else random.uniform(1.3, 4)
    a = times * field.radius
    b = 0.8 * a if field.form == "flat" else random.uniform(0.08, 0.2) * field.radius
    body = _body(random, field, a, b, times > 1, BOX)
    body[-1] = field.facing + random.uniform(-0.1, 0.1)
    count = 14 * times ** (2 if field.form == "flat" else 1)
    return _filled(random, field, body, min(_count(field, count), 150), (0.04, 0.12), (-1, 3))


def tube(random, field):
    """A round wall, empty or about a sample, and at times exactly on the axis."""
    outer = random.uniform(0.6, 0.88) * field.radius
    wall = _body(random, field, outer, outer, random.random() < 0.5, CYLINDER)
    if random.random() < 0.3:
        wall[5:7] = 0.0, 0.0
    inner = outer * random.uniform(0.75, 0.92)
    solids = [wall, [CYLINDER, -1.0, inner, inner, *wall[4:]]]
    return solids + (compact(random, field, (0.2, 0.35)) if random.random() < 0.7 else [])


def off_centre(random, field):
    """A small sample far from the axis, which may leave the view for a part of the turn."""
    solids = np.array(compact(random, field, (0.25, 0.45)))
    distance, towards = random.uniform(0.35, 0.7) * field.radius, random.uniform(0, 2 * math.pi)
    solids[:, 5:7] += distance * math.cos(towards), distance * math.sin(towards)
    return solids


def long(random, field):
    return compact(random, field, long=True)


def posts(random, field):
    """A load rig's two posts, outside the view. Their values are attenuations per voxel."""
    distance, radius = random.uniform([1.3, 0.12], [2.2, 0.35]) * field.radius
    towards, depth = random.uniform(0, math.pi), random.uniform(1.5, 6)
    x, y = distance * math.cos(towards), distance * math.sin(towards)
    shape = CYLINDER, depth / (2 * radius), radius, radius, _ENDLESS
    return np.array([[*shape, sign * x, sign * y, 0, 0] for sign in (-1, 1)])


#: How each kind is drawn, and the range of the line integral along its longest paths.
OBJECTS = {
    "compact": (compact, (0.6, 2.5)),
    "wide": (wide, (0.6, 2.5)),
    "porous": (porous, (0.6, 2.5)),
    "plate": (plate, (0.8, 3.0)),
    "tube": (tube, (0.5, 2.0)),
    "off-centre": (off_centre, (0.6, 2.5)),
    "long": (long, (0.6, 2.5)),
    "faint": (compact, (0.04, 0.15)),
    "opaque": (compact, (4.5, 7.0)),
    "rig": (compact, (0.6, 2.0)),
}
