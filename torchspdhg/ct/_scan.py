"""Line integrals together with their geometry."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array, as_tensor, non_negative_parameter, upload
from torchspdhg.arrays.thumbnail import thumbnail_png
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.notes import Note, as_note
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry


class NoUsableRay(InputError):
    """Every ray would be masked."""


_PER_RAY = ("weights", "background", "factors")


def _per_ray(name: str, values: ArrayLike | None, sinogram: Tensor) -> Tensor | None:
    if values is None:
        return None
    given = non_negative_parameter(name, values).to(sinogram)
    try:
        return given.expand_as(sinogram)
    except RuntimeError:
        raise InputError(
            f"{name} of shape {tuple(given.shape)} do not fit a sinogram of {tuple(sinogram.shape)}"
        ) from None


@dataclass(frozen=True, repr=False, eq=False)
class Scan:
    """One measurement: line integrals together with their geometry.

    Args:
        sinogram: Line integrals: `(rows, views, bins)` or `(views, bins)` with a slice geometry, and
            `(views, rows, bins)` with a volume geometry. NaN and infinite rays are masked.
        geometry: Where the rays run.
        weights: Each ray's weight in the fit, zero for a masked one, or `None` if all are alike.
        unit: The name of the unit of length, such as "mm", if it is known.
        notes: What was guessed or done, each a text or a `Note`.
        mends: What was found wrong and put right, or `None` if the scan is still to be checked.
        aspect: The distance between a stack's rows, over the pixel size.
        pedestal: The counts that were added to every ray.
        background: Emission counts that are added to each ray's mean: a number, or an array that
            broadcasts over the rays.
        factors: The share of each ray's emitted photons that is counted, likewise.
    """

    sinogram: Tensor
    geometry: Geometry
    weights: Tensor | None = None
    unit: str | None = None
    notes: tuple[Note | str, ...] = ()
    mends: dict[str, Any] | None = None
    aspect: float = 1.0
    pedestal: float = 0.0
    background: Tensor | None = None
    factors: Tensor | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.geometry, Geometry):
            raise InputError(
                f"geometry must be one such as ParallelBeam, not {type(self.geometry).__name__}"
            )
        sinogram, wanted = as_tensor("sinogram", self.sinogram), self.geometry.shape
        if sinogram.shape[-len(wanted) :] != wanted or not sinogram.numel():
            axes = "views, bins" if len(wanted) == 2 else "views, rows, bins"
            hint = "; transpose it" if sinogram.shape[-2:] == wanted[::-1] else ""
            raise InputError(
                f"the sinogram has shape {tuple(sinogram.shape)}, "
                f"but the geometry has ({axes}) = {wanted}{hint}"
            )
        weights, background, factors = (
            _per_ray(name, getattr(self, name), sinogram) for name in _PER_RAY
        )
        notes = self.notes
        vars(self).update(background=background, factors=factors)
        if not torch.stack(sinogram.detach().aminmax()).isfinite().all():
            usable = sinogram.isfinite()
            if not usable.any():
                raise NoUsableRay("the sinogram has no finite value")
            weights = usable * (sinogram.new_ones(()) if weights is None else weights)
            sinogram = torch.where(usable, sinogram, 0)
            notes = (
                *notes,
                Note(
                    f"masked {int((~usable).sum())} of {usable.numel()} rays that have no usable value",
                    "info",
                ),
            )
        vars(self).update(sinogram=sinogram, weights=weights, notes=tuple(map(as_note, notes)))

    @property
    def masked(self) -> int:
        """The number of rays with no weight."""
        return 0 if self.weights is None else int((self.weights == 0).sum())

    def replace(self, note: str | None = None, **changes: object) -> "Scan":
        """A copy with some fields changed, and perhaps one more note."""
        if note:
            changes["notes"] = (*self.notes, note)
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def mapped(
        self, change: Callable[[Tensor], Tensor], geometry: Geometry | None = None
    ) -> "Scan":
        """A copy with the same change, such as a choice of views, made to each array."""
        arrays = {name: change(values) for name, values in self.arrays().items()}
        return self.replace(None, geometry=geometry or self.geometry, **arrays)

    def arrays(self) -> dict[str, Tensor]:
        """The sinogram, and those of the other arrays over the rays that there are, by name."""
        found = {name: getattr(self, name) for name in ("sinogram", *_PER_RAY)}
        return {name: values for name, values in found.items() if values is not None}

    def detach(self) -> "Scan":
        """The scan without its autograd graph."""
        followed = any(values.requires_grad for values in self.arrays().values())
        return self.mapped(Tensor.detach) if followed else self

    def by_rows(self, values: Tensor) -> Tensor:
        """An array of the sinogram's shape as `(…, views, bins)`, or back."""
        return values.transpose(-3, -2) if self.geometry.ndim == 3 else values

    def middle(self) -> "Scan":
        """The middle item of a stack."""
        index = tuple(size // 2 for size in self.sinogram.shape[: -self.geometry.ndim])
        return self.mapped(lambda values: values[index])

    def filled(self) -> Tensor:
        """The sinogram with masked rays interpolated along the detector."""
        if self.weights is None or not self.masked:
            return self.sinogram
        bins, values = self.geometry.shape[-1], self.sinogram.flatten()
        holes = np.flatnonzero(as_array(self.weights == 0))
        # Each run of holes within a line lies between two usable rays, or ends with the line.
        opens = (np.diff(holes, prepend=-2) > 1) | (holes % bins == 0)
        run = np.cumsum(opens) - 1
        left, right = holes[opens][run] - 1, holes[np.roll(opens, -1)][run] + 1
        has_left, has_right = left % bins != bins - 1, right % bins != 0
        share = np.where(has_left & has_right, (holes - left) / (right - left), has_right)
        sides = (
            values[torch.from_numpy(np.where(has, side, holes)).to(values.device)]
            * upload(weight * has, values.device, values.dtype)
            for side, has, weight in ((left, has_left, 1 - share), (right, has_right, share))
        )
        where = torch.from_numpy(holes).to(values.device)
        return values.index_copy(0, where, torch.add(*sides)).view_as(self.sinogram)

    def __repr__(self) -> str:
        details = [f"sinogram {'×'.join(map(str, self.sinogram.shape))}", repr(self.geometry)]
        details += [f"lengths in {self.unit}"] * bool(self.unit)
        return "\n  ".join([f"Scan({', '.join(details)})", *self.notes])

    def _repr_png_(self) -> bytes:
        return thumbnail_png(self.by_rows(self.sinogram))


def as_scan(
    sinogram: Scan | ArrayLike, geometry: Geometry | None, weights: ArrayLike | None = None
) -> Scan:
    """A scan from itself, or from an array and its geometry."""
    if isinstance(sinogram, Scan):
        scan = sinogram if geometry is None else sinogram.replace(geometry=geometry)
        if weights is None:
            return scan
        given = scan.replace(weights=weights)
        if scan.weights is None or given.weights is None:
            return given
        return scan.replace(weights=given.weights * (scan.weights > 0))  # masked rays stay masked
    if geometry is None:
        raise InputError("an array needs its geometry, such as ParallelBeam(angles, detector_size)")
    return Scan(sinogram, geometry, weights)  # type: ignore[arg-type]  # which converts them


def with_emission(scan: Scan, background: ArrayLike | None, attenuation: ArrayLike | None) -> Scan:
    """The scan with whichever of these is given."""
    given = {"background": background, "factors": attenuation}
    changes = {name: values for name, values in given.items() if values is not None}
    return scan.replace(None, **changes) if changes else scan


def as_lines(scan: Scan, values: Tensor) -> Tensor:
    """An array over the rays of one sinogram, stack or volume as `(rows, views, bins)`."""
    lines = scan.by_rows(values)
    return lines.unsqueeze(0) if lines.ndim == 2 else lines


def as_stored(scan: Scan, lines: Tensor) -> Tensor:
    """The inverse of `as_lines`."""
    return lines[0] if scan.sinogram.ndim == 2 else scan.by_rows(lines).contiguous()


def lines_of(scan: Scan) -> np.ndarray:
    """The scan as `(rows, views, bins)`, with masked rays interpolated."""
    return as_lines(scan, scan.filled()).detach().cpu().numpy()


def masked_shares(scan: Scan) -> np.ndarray:
    """Each view's share of rays that have no weight."""
    if scan.weights is None:
        return np.zeros(len(scan.geometry))
    return (as_lines(scan, scan.weights) == 0).float().mean((0, 2)).cpu().numpy()
