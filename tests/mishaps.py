"""Seeded scans of random objects, and the things that go wrong with them."""

from dataclasses import dataclass, field

import h5py
import numpy as np
import scipy

import torchspdhg as tsp


@dataclass
class Run:
    """Counts `(views, rows, bins)` with their fields, before they go into a file."""

    seed: int
    size: int = 96
    views: int = 120
    rows: int = 2
    degrees: float = 180
    photons: float = 2e4
    fan: bool = False
    options: dict = field(default_factory=dict)

    def __post_init__(self):
        self.random = np.random.default_rng(self.seed)
        self.center = (self.size - 1) / 2 + self.random.uniform(-2, 2)
        self.theta = np.arange(self.views) * self.degrees / self.views
        self.phantom = tsp.phantoms.random_ellipses(int(0.8 * self.size) // 2 * 2, seed=self.seed)
        self.scale = 1.5 / float(self.phantom.project(self.geometry(self.theta)).max())
        margin = (self.size - self.phantom.image().shape[0]) // 2
        self.truth = self.scale * np.pad(self.phantom.image(4).numpy(), margin)
        if self.fan:
            self.options = {
                "source_to_axis": 1.5 * self.size,
                "source_to_detector": 3 * self.size,
                "pixel_size": 2,
            }
        self.integrals = self.projected(self.theta)
        self.beam = np.ones((self.views, 1, 1))
        self.flats, self.darks = (
            np.ones((6, self.rows, self.size)),
            np.zeros((6, self.rows, self.size)),
        )

    def geometry(self, theta, shift=0.0):
        angles, center = np.deg2rad(theta), self.center + shift
        if not self.fan:
            return tsp.ParallelBeam(angles, self.size, center)
        distances = {"source_to_axis": 1.5 * self.size, "source_to_detector": 3 * self.size}
        return tsp.FanBeam(angles, self.size, center=center, pixel_size=2, **distances)

    def projected(self, theta, shift=0.0):
        """Each bin is the mean of three rays."""
        rays = [
            self.phantom.project(self.geometry(theta, shift + d)).numpy()
            for d in (-1 / 3, 0, 1 / 3)
        ]
        return np.repeat(self.scale * np.mean(rays, 0)[:, None], self.rows, 1)

    def write(self, path):
        def counts(share):
            return (
                100
                + self.random.poisson(self.photons * share)
                + self.random.normal(0, 1, share.shape)
            ).astype("f4")

        with h5py.File(path, "w") as file:
            file["exchange/data"] = counts(self.beam * np.exp(-self.integrals))
            file["exchange/data_white"], file["exchange/data_dark"] = (
                counts(self.flats),
                counts(self.darks),
            )
            if self.theta is not None:
                file["exchange/theta"] = self.theta
                file["exchange/theta"].attrs["units"] = "degrees"
        return path

    def error(self, result):
        """Of the worst of the outer slices, or of the only one."""
        images = result.image.numpy().reshape(-1, self.size, self.size)
        chosen = images[[len(images) // 8, -1 - len(images) // 8]]
        return float(
            np.linalg.norm(chosen - self.truth, axis=(1, 2)).max() / np.linalg.norm(self.truth)
        )


def some_views(run):
    first = run.random.integers(run.views)
    return np.unique(
        [
            *range(first, min(first + run.random.integers(1, 9), run.views)),
            *run.random.integers(run.views, size=2),
        ]
    )


def lost_beam(run):
    run.beam[some_views(run)] = run.random.choice([0, 1e-4, 1e-2, 0.3, 0.8])


def flats_among_views(run):
    run.integrals[some_views(run)] = 0


def lit_darks(run):
    run.darks[run.random.choice(6, run.random.integers(1, 5), False)] = run.random.choice(
        [0.05, 0.3, 1]
    )


def dark_flats(run):
    run.flats[run.random.choice(6, run.random.integers(1, 4), False)] = run.random.choice(
        [0, 0.3, 0.8]
    )


def sample_in_a_flat(run):
    run.flats[2] = np.exp(-run.integrals[0])


def exposure(run):
    run.flats *= run.random.choice([0.5, 0.9, 1.05, 1.2, 3])


def drift(run):
    run.beam[:, 0, 0] = np.linspace(1, run.random.uniform(0.5, 0.95), run.views)


def flicker(run):
    run.beam *= np.exp(run.random.normal(0, run.random.uniform(0.02, 0.2), run.beam.shape))


def no_angles(run):
    degrees, ends = [(180, False), (180, True), (360, False), (360, True)][run.seed % 4]
    run.integrals, run.theta = (
        run.projected(np.linspace(0, degrees, run.views, endpoint=ends)),
        None,
    )


def other_way(run):
    run.integrals = run.projected(-run.theta)


def jitter(run):
    shifts = run.random.normal(0, run.random.uniform(0.5, 3), run.views)
    moves = np.stack(
        [np.cos(np.deg2rad(run.theta)), np.sin(np.deg2rad(run.theta)), 1 + 0 * shifts], 1
    )
    run.shifts = shifts - moves @ np.linalg.lstsq(moves, shifts)[0]  # nothing can tell that part
    run.integrals = np.concatenate(
        [run.projected(run.theta[[v]], s) for v, s in enumerate(run.shifts)]
    )


def tilted_axis(run):
    run.tilt = run.random.choice([-1, 1]) * run.random.uniform(1, 4)
    slope = np.tan(np.deg2rad(run.tilt))
    for row in range(run.rows):
        run.integrals[:, row] = run.projected(run.theta, slope * (row - (run.rows - 1) / 2))[:, 0]


def stripes(run):
    gains = run.random.normal(0, run.random.choice([0.0, 0.02]), run.size)
    first = run.random.integers(20, 60)
    gains[first : first + run.random.integers(1, 14)] += run.random.choice(
        [-1, 1]
    ) * run.random.uniform(0.06, 0.15)
    run.integrals = run.integrals + gains


def two_energies(run):
    run.integrals = -scipy.special.logsumexp([-0.5 * run.integrals, -2.2 * run.integrals], 0, 0.5)
