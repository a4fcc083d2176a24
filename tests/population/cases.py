"""From a seed to a scan, with all that is true of it."""

import dataclasses
import math
from dataclasses import dataclass

import h5py
import numpy as np
import scipy

import torchspdhg as tsp
from tests.population import solids as exact
from tests.population.faults import FAULTS
from tests.population.objects import OBJECTS, Field, posts

#: The share of each. A "stack" is a parallel beam with rows enough to show a leaning axis.
BEAMS = {
    "parallel": 0.36,
    "stack": 0.08,
    "fan": 0.28,
    "cone": 0.14,
    "helix": 0.07,
    "laminography": 0.07,
}
#: A divergent beam's "half" turn includes the fan angle. An "offset" axis is near an edge of the detector.
TURNS = {"half": 0.38, "full": 0.36, "offset": 0.06, "limited": 0.2}
_ROWS = {"parallel": 2, "stack": 20, "fan": 1, "cone": 24, "helix": 12, "laminography": 40}
_DARK_LEVEL = 100


@dataclass(frozen=True)
class Setting:
    """All that decides a case. `strength` is 0, 1 or 2, and `told` whether the user gives the axis."""

    seed: int
    object: str
    beam: str
    turn: str
    flats: bool
    told: bool
    fault: str | None = None
    strength: int = 0

    def __str__(self):
        parts = [self.object, self.beam, self.turn, "flats" if self.flats else "no flats"]
        parts += ["axis told"] if self.told else []
        parts += [f"{self.fault} {self.strength}"] if self.fault else []
        return f"{self.seed}: {', '.join(parts)}"


def draw(seed, spoilt=False, **fixed):
    """The case of a seed. `fixed` holds any fields of `Setting`; the others are drawn to suit them."""
    random, faults = np.random.default_rng([seed, spoilt or "fault" in fixed]), list(FAULTS)
    fault = fixed.get("fault", faults[seed % len(faults)] if spoilt else None)
    needs = FAULTS[fault].needs if fault else {}

    def choice(name, shares):
        allowed = {value: shares[value] for value in needs.get(name, shares)}
        weights = np.array(list(allowed.values()))
        drawn = list(allowed)[random.choice(len(allowed), p=weights / weights.sum())]
        return fixed.get(name, drawn)

    beam, turn = choice("beam", BEAMS), choice("turn", TURNS)
    setting = Setting(
        seed,
        choice("object", dict.fromkeys(OBJECTS, 1)),
        beam,
        "full" if beam in ("helix", "laminography") else turn,
        choice("flats", {True: 0.75, False: 0.25}),
        choice("told", {True: 0.15, False: 0.85}),
        fault,
        choice("strength", dict.fromkeys(range(3), 1)),
    )
    return Case(setting)


class Case:
    """A scan as its user has it, and the truth.

    Attributes:
        options: What the user passes to `tsp.load`, rightly or not.
        geometry: The true geometry, with the true axis `center`.
        causes: The kinds of warning that name the fault.
        truncated: Whether the sample crosses an edge of the detector in any view.
        left_open: What the data cannot tell, of "level" and "scale".
        integrals: What the rays met, `(views, rows, bins)`, free of noise.
    """

    def __init__(self, setting):
        self.setting, self.random = setting, np.random.default_rng([setting.seed, 2])
        self._set_up()
        views, rows, bins = self.integrals.shape
        self.theta = np.rad2deg(self.geometry.angles)
        self.beam, self.dead = np.ones((views, 1, 1)), np.zeros(rows, bool)
        self.flats, self.darks = np.ones((6, rows, bins)), np.zeros((6, rows, bins))
        self.transposed, self.unjudged, self.causes = False, np.empty((0, 9)), ()
        self.left_open = set()
        if setting.beam == "laminography" or (self.truncated and not setting.flats):
            self.left_open.add("level")
        if self.truncated and not setting.flats:  # with no air to go by, the reader must ask
            self.options["values"] = "counts"
        if setting.fault:
            fault = FAULTS[setting.fault]
            fault.spoil(self, fault.strengths[setting.strength])
            self.causes = fault.causes

    @property
    def center(self):
        return self.geometry.center

    def sound(self):
        """The same scan without its fault."""
        twin = Case(dataclasses.replace(self.setting, fault=None))
        twin.left_open, twin.unjudged = self.left_open, self.unjudged
        return twin

    def _set_up(self):
        setting, random = self.setting, self.random
        self.rows = _ROWS[setting.beam]
        bins = 64 if self.rows > 2 else int(random.choice([64, 80, 96]))
        offset = random.uniform(-0.06, 0.06) * bins
        radius = bins / 2 - abs(offset)
        if setting.turn == "offset":
            offset = random.choice([-1, 1]) * random.uniform(0.2, 0.36) * bins
            radius = bins / 2 + abs(offset)
        start = random.choice([0.0, 0.0, random.uniform(-math.pi, math.pi)])
        span = math.radians(random.uniform(100, 160))
        form = (
            "slices" if self.rows <= 2 else "flat" if setting.beam == "laminography" else "volume"
        )
        height = {"helix": 13, "laminography": 6}.get(setting.beam, self.rows / 2)
        self.field = Field(radius, height, form, start + span / 2)
        make, depths = OBJECTS[setting.object]
        self.solids = np.array(make(random, self.field), float)
        rig = posts(random, self.field) if setting.object == "rig" else np.empty((0, 9))
        everything = np.vstack([self.solids, rig])
        reach = (np.hypot(*everything[:, 5:7].T) + everything[:, 2:4].max(1)).max()
        distance = max(random.uniform(2.6, 6) * radius, 1.6 * reach)
        self._place(bins, (bins - 1) / 2 + offset, distance, start, span)

        self.integrals = self.projected()
        edges = [int(offset < 0) * -1] if setting.turn == "offset" else [0, -1]
        self.truncated = bool(self.integrals[..., edges].max() > 0.02 * self.integrals.max())
        scale = random.uniform(*depths) / np.quantile(self.integrals[self.integrals > 0], 0.99)
        self.solids[:, 1] *= scale
        self.integrals = scale * self.integrals + self.projected(solids=rig)
        self.solids = np.vstack([self.solids, rig])
        least = {"faint": 4.3, "opaque": 4.0}.get(setting.object, 3.0)
        self.photons = 10 ** random.uniform(least, 5.3)
        # Flats undo the pixels' gains and the beam's profile. Without flats there must be none to undo.
        across = np.linspace(-1, 1, bins)
        gains = random.normal(1, 0.03, (self.rows, bins)) * (1 - random.uniform(0, 0.3) * across**2)
        self._gains = gains if setting.flats else np.ones_like(gains)

    def _place(self, bins, center, distance, start, span):
        """Set the geometry, and the options that describe it. Lengths come in any unit."""
        setting, random, rows = self.setting, self.random, self.rows
        voxel, magnification = random.choice([1.0, 1.0, 0.013, 2e-6, 40.0]), random.uniform(1.3, 4)
        options = {"pixel_size": voxel}
        fan = 0.0
        if setting.beam in ("fan", "cone", "helix"):
            fan = 2 * math.atan(0.56 * bins / distance)
            options = {
                "pixel_size": voxel * magnification,
                "source_to_axis": voxel * distance,
                "source_to_detector": voxel * distance * magnification,
            }
        arc = {"limited": span, "half": math.pi + fan}.get(setting.turn, 2 * math.pi)
        views = round(random.uniform(0.7, 1.3) * bins * (arc / math.pi) ** 0.5)
        if setting.beam == "helix":
            options["pitch"] = random.choice([-1, 1]) * random.uniform(7, 11) * voxel
            arc = 2 * math.pi * 2 * self.field.height * voxel / abs(options["pitch"])
            views, start = 2 * views, -arc / 2
        angles = start + np.linspace(0, arc, views, endpoint=random.random() < 0.3)
        if setting.beam in ("cone", "laminography") and random.random() < 0.4:
            options["center_row"] = (rows - 1) / 2 + random.uniform(-3, 3)
        if setting.beam == "fan" and random.random() < 0.25:
            options["curved"] = True
        if setting.beam == "laminography":
            options["tilt"] = random.uniform(20, 35)
            tilted = options | {"tilt": math.radians(options["tilt"])}
            self.geometry = tsp.Laminography(angles, (rows, bins), center=center, **tilted)
        elif setting.beam in ("cone", "helix"):
            self.geometry = tsp.ConeBeam(angles, (rows, bins), center=center, **options)
        else:
            kind = tsp.FanBeam if setting.beam == "fan" else tsp.ParallelBeam
            self.geometry = kind(angles, bins, center=center, **options)
        self.options = options | ({"center": center} if setting.told else {})

    def projected(self, solids=None, shifts=0.0, roll=0.0):
        """Line integrals, each pixel the mean of a few rays.

        `shifts` moves each view towards higher bins, and `roll` turns a parallel beam's detector.
        """
        solids, geometry, total = self.solids if solids is None else solids, self.geometry, 0
        spots = (
            [(-1 / 3, 0), (0, 0), (1 / 3, 0)] if self.rows <= 2 else [(-0.25, -0.25), (0.25, 0.25)]
        )
        for across, up in spots:
            frames = geometry.replace(center=geometry.center + across).frames()
            along = frames.along - np.reshape(shifts, (-1, 1, 1)) * geometry.pixel_size
            row, v = np.arange(self.rows)[:, None] + up, frames.v
            if geometry.ndim == 2:
                row, v = row - (self.rows - 1) / 2, 0 * v + [0, 0, geometry.pixel_size]
                along, row = (
                    math.cos(roll) * along - math.sin(roll) * row * geometry.pixel_size,
                    math.cos(roll) * row + math.sin(roll) * along / geometry.pixel_size,
                )
            beam, detector, u, v = (x[:, None, None] for x in (*frames[:3], v))
            points = detector + along[..., None] * u + row[..., None] * v
            if frames.depth is not None:
                points = points + frames.depth[:, None] * frames.normal[:, None, None]
            rays = points - beam if geometry.divergent else beam + 0 * points
            rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
            lines = points.reshape(-1, 3) / geometry.voxel_size, rays.reshape(-1, 3)
            total = total + exact.line_integrals(solids, *lines).reshape(rays.shape[:-1])
        return total / len(spots)

    def write(self, folder):
        """Count the photons into a Data Exchange file, and return its path."""
        random, path = np.random.default_rng([self.setting.seed, 3]), folder / "scan.h5"
        stacks = {"data": self.beam * np.exp(-self.integrals)}
        if self.setting.flats:
            stacks |= {"data_white": self.flats, "data_dark": self.darks}
        with h5py.File(path, "w") as file:
            for name, shares in stacks.items():
                counts = random.poisson(self.photons * self._gains * shares).astype("f4")
                if self.setting.flats:
                    counts += _DARK_LEVEL + random.normal(0, 1, counts.shape)
                counts[:, self.dead] = 0
                file[f"exchange/{name}"] = counts.transpose(0, 2, 1) if self.transposed else counts
            if self.theta is not None:
                file["exchange/theta"] = self.theta
                file["exchange/theta"].attrs["units"] = "degrees"
        return path

    def scan(self):
        """The line integrals with their noise and the true geometry, with no file between."""
        random = np.random.default_rng([self.setting.seed, 3])
        counts = random.poisson(self.photons * self.beam * np.exp(-self.integrals))
        values = -np.log(np.maximum(counts, 0.5) / self.photons).astype("f4")
        if self.geometry.ndim == 2:
            values = values[:, 0] if self.rows == 1 else values.transpose(1, 0, 2).copy()
        return tsp.Scan(values, self.geometry)

    def truth(self, shape, lift=0.0):
        """The sample on a grid `(slices, side, side)` about the axis, and where it is judged.

        Judged are the voxels that the scan sees from all its directions. `lift` raises the grid.
        """
        slices, side = shape[0], shape[-1]
        heights = np.arange(slices) - (slices - 1) / 2 + lift
        across = np.arange(side) - (side - 1) / 2
        radii = np.hypot(across[:, None], across)
        high = heights[:, None, None]
        if self.setting.beam == "cone":
            nearest = 1 - radii * self.geometry.voxel_size / self.geometry.source_to_axis
            row = self.geometry.center_row + high / nearest.clip(0.1)
            seen = (row > 0.5) & (row < self.rows - 1.5)
        else:
            seen = np.abs(high) < self.field.height - {"helix": 4, "stack": 2}.get(
                self.setting.beam, -0.5
            )
        judged = seen & (radii < 0.92 * self.field.radius)
        if len(self.unjudged):
            metal = exact.image(self.unjudged, heights, side) > 0
            judged &= ~scipy.ndimage.binary_dilation(metal, iterations=2)
        return exact.image(self.solids, heights, side) / self.geometry.voxel_size, judged

    def error(self, result):
        """`‖image − truth‖ / ‖truth‖` where it is judged, after settling what is left open."""
        image = result.image.numpy().astype(float)
        image = image.reshape(-1, *image.shape[-2:])
        if self.geometry.ndim == 2 and len(image) != self.rows:
            return math.inf
        lift = 0.0
        if self.geometry.ndim == 3:  # the grid hangs on the central row, so a wrong one moves it
            lift = result.settings["geometry"]["center_row"] - self.geometry.center_row
        truth, judged = self.truth(image.shape, lift)
        image, truth = image[judged], truth[judged]
        terms = [np.ones_like(image)] if "level" in self.left_open else []
        terms += [image] if "scale" in self.left_open else []
        wrong = truth - image
        if terms:
            columns = np.stack([term / (np.abs(term).max() or 1) for term in terms], 1)
            wrong = wrong - columns @ np.linalg.lstsq(columns, wrong)[0]
        return float(np.linalg.norm(wrong) / np.linalg.norm(truth))
