"""Filtered back-projection, and FDK for cone beams."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchspdhg.arrays.devices import place
from torchspdhg.arrays.tensors import upload
from torchspdhg.arrays.types import ArrayLike, Device
from torchspdhg.base.checks import named
from torchspdhg.ct._redundancy import ray_weights
from torchspdhg.ct._scan import Scan, as_scan
from torchspdhg.errors import InputError
from torchspdhg.geometry import ConeBeam, FanBeam, Geometry, Laminography, ParallelBeam
from torchspdhg.geometry.rotating import Rotating, rotation_axes
from torchspdhg.kernels import Rays, interpolating_projector
from torchspdhg.operators import Radon

WINDOWS: dict[str, Any] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "hann": lambda frequency: np.cos(math.pi * frequency) ** 2,
    "gaussian": lambda frequency: np.exp(-((frequency / 0.25) ** 2)),
}
_VALUES_AT_ONCE, _LEAST_VIEWS = 2**18, 12
AddViews = Callable[[Tensor, Tensor, Rotating, int, float], None]


@torch.no_grad()
def fbp(
    sinogram: Scan | ArrayLike,
    geometry: Geometry | None = None,
    *,
    image_shape: tuple[int, ...] | None = None,
    voxel_size: float | None = None,
    window: str = "ramp",
    device: Device | None = None,
) -> Tensor:
    """Filtered back-projection of a `Scan`, or of an array and its geometry; FDK for a cone beam.

    The scale is that of `reconstruct`. Short scans, uneven angles and offset axes are weighted, and
    masked rays are interpolated. `window` is "ramp", "shepp-logan", "hann" or "gaussian".
    """
    scan = as_scan(sinogram, geometry)
    if not has_fbp(scan.geometry):
        raise InputError("FBP needs a circular scan that is given by angles; use reconstruct")
    shape = None if image_shape is None else tuple(image_shape)[-scan.geometry.ndim :]
    return filtered_backprojection(
        scan, Radon(scan.geometry, shape, voxel_size), window, device, _interpolate_views
    ).to(scan.sinogram.device)


@torch.no_grad()
def first_image(
    scan: Scan, shape: tuple[int, ...], voxel_size: float | None, device: Device | None = None
) -> Tensor:
    """A smooth FBP to start a run from. Its noise would only slow the run."""
    A = Radon(scan.geometry, shape, voxel_size)
    return filtered_backprojection(scan, A, "gaussian", device, _transpose_views)


def has_fbp(geometry: Geometry) -> bool:
    """Whether the geometry is circular."""
    return geometry.orbit == "circle"


def filtered_backprojection(
    scan: Scan, A: Radon, window: str, device: Device | None, add_views: AddViews
) -> Tensor:
    """FBP on the grid of `A`, a few views at a time."""
    geometry, taper = scan.geometry, named("window", window, WINDOWS)
    assert isinstance(geometry, Rotating)
    data = place(scan.filled(), device)
    batch, data = data.shape[: -geometry.ndim], data.reshape(-1, *geometry.shape)
    shape = A.domain_shape[-geometry.ndim :]
    fan = geometry.central_fan() if isinstance(geometry, ConeBeam) else geometry
    fans = fan.fan_angles() if isinstance(fan, FanBeam) else np.zeros(geometry.shape[-1])
    weights, slant = (
        ray_weights(geometry, fans),
        upload(_obliquity(geometry, fans), data.device, data.dtype),
    )
    # The filter spreads beyond the detector, and the corners of the grid need that part.
    bins, reach = (
        geometry.shape[-1],
        math.hypot(*shape[-2:]) / 2 * A.voxel_size / geometry.voxel_size,
    )
    margin = min(
        max(math.ceil(reach - min(geometry.center, bins - 1 - geometry.center)), 1), 2 * bins
    )
    size = scipy.fft.next_fast_len(2 * (bins + margin), True)
    response = _response(geometry, size) * taper(scipy.fft.rfftfreq(size))
    response = upload(response, data.device, data.dtype)
    image, step = (
        data.new_zeros(len(data), *shape),
        max(_LEAST_VIEWS, _VALUES_AT_ONCE // (size * math.prod(geometry.shape[1:-1]))),
    )
    for item, views in np.ndindex(len(data), -(-len(geometry) // step)):
        chosen = slice(views * step, (views + 1) * step)
        weight = upload(
            np.pad(weights[chosen], ((0, 0), (margin, margin)), "edge"), data.device, data.dtype
        )
        weight = weight.reshape(len(weight), *[1] * (geometry.ndim - 2), -1)
        padded = _extended(data[item, chosen] * slant, margin) * weight
        filtered = torch.fft.irfft(torch.fft.rfft(padded, size) * response, size)[
            ..., : bins + 2 * margin
        ]
        add_views(image[item], filtered.contiguous(), geometry[chosen], margin, A.voxel_size)
    return image.reshape(*batch, *shape)


def _obliquity(geometry: Rotating, fans: np.ndarray) -> np.ndarray:
    """The cosine of each ray's angle to the central ray, or to the plane of rotation."""
    if isinstance(geometry, ConeBeam):
        heights = (np.arange(geometry.shape[1]) - geometry.center_row)[
            :, None
        ] * geometry.pixel_size
        return 1 / np.sqrt(1 + np.tan(fans) ** 2 + (heights / geometry.source_to_detector) ** 2)
    return np.cos(fans + (geometry.tilt if isinstance(geometry, Laminography) else 0))


def _response(geometry: Rotating, size: int) -> np.ndarray:
    """The ramp's spectrum, from its samples in space, which gets the mean level right."""
    lag = np.abs(scipy.fft.fftfreq(size, 1 / size))
    kernel = np.where(
        np.rint(lag) % 2 == 1, -1 / (math.pi * np.maximum(lag, 1)) ** 2, 0.25 * (lag == 0)
    )
    if isinstance(geometry, FanBeam) and geometry.curved:
        angle = lag * geometry.pixel_size / geometry.source_to_detector
        kernel /= np.sinc(np.minimum(angle, 0.9 * math.pi) / math.pi) ** 2
    return scipy.fft.rfft(kernel).real / geometry.voxel_size


def _extended(lines: Tensor, margin: int) -> Tensor:
    """Fade the ends out, so that an object wider than the detector leaves no bright rim."""
    fade = (
        torch.linspace(0, math.pi / 2, margin, device=lines.device, dtype=lines.dtype)
        .sin()
        .square()
    )
    left, right = (end.mean(-1, keepdim=True) for end in (lines[..., :3], lines[..., -3:]))
    return torch.cat([left * fade, lines, right * fade.flip(0)], -1)


def _transpose_views(
    image: Tensor, filtered: Tensor, geometry: Rotating, margin: int, voxel_size: float
) -> None:
    """Back-project by `Aᵀ`, which in a divergent beam is far faster, and good enough for a start.

    It leaves a faint moiré. Its weight falls with the distance as FDK's does, but in a fan by one
    power less.
    """
    if not isinstance(geometry, FanBeam | ConeBeam):
        return _interpolate_views(image, filtered, geometry, margin, voxel_size)
    wide: Rotating
    if isinstance(geometry, ConeBeam):
        extra = math.ceil(
            geometry.shape[1] * max(image.shape[1:]) * voxel_size / geometry.source_to_axis / 2
        )
        filtered = torch.nn.functional.pad(filtered, (0, 0, extra, extra), "replicate")
        shape, row = tuple(filtered.shape[1:]), geometry.center_row + extra
        wide = geometry.replace(
            detector_shape=shape, center=geometry.center + margin, center_row=row
        )
        slant = _obliquity(wide, wide.central_fan().fan_angles())
    else:
        if geometry.curved:  # a wider arc might reach behind the source
            filtered, margin = filtered[..., margin:-margin], 0
        wide = geometry.replace(detector_size=filtered.shape[-1], center=geometry.center + margin)
        slant = _obliquity(wide, wide.fan_angles())
    scale = (geometry.voxel_size / voxel_size) ** (geometry.ndim - 1) / voxel_size
    weighted = filtered * upload(slant * scale, image.device, image.dtype)
    image += Radon(wide, tuple(image.shape), voxel_size).T(weighted)


def _interpolate_views(
    image: Tensor, filtered: Tensor, geometry: Rotating, margin: int, voxel_size: float
) -> None:
    """Back-project by interpolating the detector at each voxel."""
    if isinstance(geometry, ParallelBeam):
        wide = geometry.replace(detector_size=filtered.shape[-1], center=geometry.center + margin)
        if reader := interpolating_projector(Rays(wide, tuple(image.shape), voxel_size), image):
            reader.backproject(filtered[None], (part := torch.empty_like(image))[None])
            image += part
            return
    sides = (1, *image.shape)[-3:]
    z, y, x = (
        (torch.arange(side, device=image.device, dtype=image.dtype) - (side - 1) / 2).reshape(
            -1, *[1] * (2 - axis)
        )
        for axis, side in enumerate(sides)
    )
    frames, rows = geometry.frames(), math.prod(geometry.shape[1:-1])
    for view, plane in enumerate(filtered.reshape(len(filtered), 1, 1, rows, -1)):
        column, row, weight = _landing(geometry, frames, view, voxel_size, x, -y, z)
        column, row = torch.broadcast_tensors(
            (2 * (column + margin) + 1) / plane.shape[-1] - 1, (2 * row + 1) / rows - 1
        )
        grid = torch.stack([column, row], -1).reshape(1, -1, sides[2], 2)
        values = torch.nn.functional.grid_sample(
            plane, grid, padding_mode="border", align_corners=False
        )
        image += (values.reshape(sides) * weight).reshape(image.shape)


def _landing(
    geometry: Rotating, frames: Any, view: int, voxel_size: float, *point: Tensor
) -> tuple[Tensor, Tensor, Any]:
    """The bin and the row on which each voxel lands, and its distance weight."""
    u, beam = frames.u[view], frames.beam[view]
    v = frames.v[view] / geometry.pixel_size if geometry.ndim == 3 else np.array([0.0, 0.0, 1.0])
    origin = beam if geometry.divergent else np.zeros(3)

    def along(direction: np.ndarray) -> Tensor:
        x, y, z = (
            float(factor) * voxel_size * axis for factor, axis in zip(direction, point, strict=True)
        )
        return (x + y - float(direction @ origin)) + z

    middle_row = getattr(geometry, "center_row", 0.0)
    if not isinstance(geometry, FanBeam | ConeBeam):
        return (
            geometry.center + along(u) / geometry.pixel_size,
            middle_row + along(v) / geometry.pixel_size,
            1.0,
        )
    normal = np.cross(v, u)
    depth, across, scale = (
        along(normal),
        along(u),
        geometry.source_to_detector / geometry.pixel_size,
    )
    if isinstance(geometry, FanBeam) and geometry.curved:
        weight = geometry.source_to_axis**2 / (depth.square() + across.square())
        return geometry.center + torch.atan2(across, depth) * scale, 0 * depth, weight
    # A turned panel meets the central ray at a slant, so measure from that ray's pixel.
    onward = rotation_axes(geometry.angles)[1][view]
    stretch = float(onward @ normal) / depth
    column = geometry.center + scale * (across * stretch - float(onward @ u))
    row = middle_row + scale * (along(v) * stretch - float(onward @ v))
    return column, row, (geometry.source_to_axis / along(onward)).square()
