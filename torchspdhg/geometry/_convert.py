"""Geometries from other toolkits' conventions."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchspdhg.base.checks import warn
from torchspdhg.base.floats import Floats, frozen_floats
from torchspdhg.errors import InputError
from torchspdhg.geometry._base import Geometry
from torchspdhg.geometry._fan import FanBeam
from torchspdhg.geometry._parallel import ParallelBeam
from torchspdhg.geometry._vectors import VectorGeometry


def from_astra(projection_geometry: Mapping[str, Any]) -> Geometry:
    """Convert the dictionary of `astra.create_proj_geom`.

    3D volumes keep ASTRA's array layout. Its 3D projections are `(rows, views, bins)`: swap their
    first two axes.

    Args:
        projection_geometry: The dictionary.
    """
    try:
        return _from_astra(projection_geometry)
    except KeyError as missing:
        raise InputError(f"the ASTRA geometry has no {missing}") from None


def _from_astra(given: Mapping[str, Any]) -> Geometry:
    kind = given["type"]
    beam = "parallel" if kind.startswith("parallel") else "divergent"
    if kind == "parallel":
        angles, bins = given["ProjectionAngles"], given["DetectorCount"]
        return ParallelBeam(angles, bins, pixel_size=given["DetectorWidth"])
    if kind == "fanflat":
        return FanBeam(
            given["ProjectionAngles"],
            given["DetectorCount"],
            source_to_axis=given["DistanceOriginSource"],
            source_to_detector=given["DistanceOriginSource"] + given["DistanceOriginDetector"],
            pixel_size=given["DetectorWidth"],
        )
    if kind in ("parallel_vec", "fanflat_vec"):
        return VectorGeometry(given["Vectors"], (given["DetectorCount"],), beam)
    if kind not in ("parallel3d", "cone", "parallel3d_vec", "cone_vec"):
        raise InputError(f"ASTRA geometries of type {kind!r} cannot be converted")
    vectors = given["Vectors"] if kind.endswith("_vec") else _astra_vectors(given)
    # In 3D, ASTRA's y rises with the row, and ours falls.
    mirrored = frozen_floats("Vectors", vectors) * np.tile([1, -1, 1], 4)
    return VectorGeometry(mirrored, (given["DetectorRowCount"], given["DetectorColCount"]), beam)


def _astra_vectors(given: Mapping[str, Any]) -> np.ndarray:
    angles = frozen_floats("ProjectionAngles", given["ProjectionAngles"])
    cos, sin, zero = np.cos(angles), np.sin(angles), 0 * angles
    back = np.stack([sin, -cos, zero], 1)
    source = given.get("DistanceOriginSource", 1.0) * back
    middle = -given.get("DistanceOriginDetector", 0.0) * back
    u = given["DetectorSpacingX"] * np.stack([cos, sin, zero], 1)
    v = given["DetectorSpacingY"] * np.stack([zero, zero, zero + 1], 1)
    return np.hstack([source, middle, u, v])


def from_skimage(theta: Floats, detector_size: int, image_shape: tuple[int, int]) -> Geometry:
    """The geometry of `skimage.transform.radon(image, theta)`, with `theta` in degrees.

    Pass the transpose of its sinogram. scikit-image turns an even-sized image about a point half
    a pixel from its middle, so the result is then a `VectorGeometry`.

    Args:
        theta: The angles, in degrees.
        detector_size: The height of its sinogram. That also tells whether `circle` was set.
        image_shape: Of the image that was projected.
    """
    angles = np.deg2rad(frozen_floats("theta", theta))
    if angles.size > 8 and np.ptp(angles) <= math.radians(2.02 * math.pi):
        span = np.rad2deg(np.ptp(angles))
        warn(f"theta spans only {span:.3g}, which looks like radians; scikit-image takes degrees")
    parallel = ParallelBeam(angles, detector_size, center=detector_size // 2)
    # With circle=True it crops to the shorter side first, and rounds the crop up.
    kept = [detector_size if detector_size == min(image_shape) else side for side in image_shape]
    down, right = (
        (side - own + 1) // 2 + own // 2 - (side - 1) / 2
        for side, own in zip(image_shape, kept, strict=True)
    )
    if down == right == 0:
        return parallel
    frames = parallel.frames()
    u = frames.u[:, :2]
    middle = np.array([right, -down]) + frames.along.mean() * u
    return VectorGeometry(np.hstack([frames.beam[:, :2], middle, u]), (detector_size,), "parallel")


def from_tomopy(
    theta: Floats, detector_size: int, center: float | None = None, *, from_edge: bool = False
) -> ParallelBeam:
    """TomoPy's geometry: radians, and a centre that defaults to `detector_size / 2`.

    `gridrec` and `find_center_vo` give the centre as an index. Set `from_edge` for a centre meant
    for TomoPy's iterative solvers, which measure it from the edge of the detector.

    Args:
        theta: The angles, in radians.
        detector_size: The number of bins.
        center: A 0-based bin; by default `detector_size / 2`.
        from_edge: Whether the centre is measured from the detector's edge.
    """
    center = detector_size / 2 if center is None else center
    return ParallelBeam(theta, detector_size, center=center - 0.5 * from_edge)
