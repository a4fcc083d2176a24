"""What was found wrong with a scan, as a value that mends any slab of it."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchspdhg.base.plain import plain
from torchspdhg.ct._resampling import select_views
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.checks.turns import angles_of
from torchspdhg.ct.corrections._shifts import moved_across, read_at_rows
from torchspdhg.geometry.rotating import Rotating

_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Mends:
    """Views are counted as they are stored, and pixels on the unbinned detector.

    - `air` is each view's level to subtract, and `dropped` are the lost views.
    - `turn` replaces absent angles, and `reverse` negates the angles.
    - `tilt` is the axis's lean in degrees, towards higher bins in higher rows, about the pixel `pivot`.
    - `shifts` has each view's place `(across, along)` the axis, in pixels.
    """

    air: Any = None
    dropped: Any = ()
    turn: str | None = None
    reverse: bool = False
    tilt: float = 0.0
    pivot: Any = (0.0, 0.0)
    shifts: Any = None

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def to_dict(self) -> dict[str, Any]:
        """In JSON's types; `Mends(**stored)` gives it back."""
        return plain(vars(self))

    def kept(self, views: int, step: int = 1) -> np.ndarray:
        """Which of every `step`-th view are kept, counted among those."""
        return np.flatnonzero(~np.isin(np.arange(0, views, step), self.dropped))

    def turned(self, geometry: Rotating) -> Rotating:
        """The geometry of all the stored views, with the right angles."""
        angles = geometry.angles if self.turn is None else angles_of(self.turn, len(geometry))
        return geometry.replace(angles=-angles if self.reverse else angles)

    def rows_for(self, rows: range, height: int, bins: int) -> range:
        """The stored rows from which these are made."""
        reach = abs(math.radians(self.tilt)) * max(self.pivot[1], bins - self.pivot[1])
        reach += 0 if self.shifts is None else np.abs(np.asarray(self.shifts)[:, 1]).max()
        margin = math.ceil(reach) + 2 if reach else 0
        return range(max(rows.start - margin, 0), min(rows.stop + margin, height))

    def apply(self, scan: Scan, held: range, rows: range, step: int = 1) -> Scan:
        """Mend every `step`-th view of the `held` rows, and keep `rows`. The angles are left alone."""
        lines = _as_lines(scan, scan.sinogram)
        if self.air is not None:
            lines = lines - torch.tensor(np.asarray(self.air)[::step, None]).to(lines)
            scan = scan.replace(sinogram=_as_stored(scan, lines))
        if self.tilt or self.shifts is not None:
            scan = self._straightened(scan, held, rows, step)
        kept = self.kept(len(scan.geometry) * step, step)
        if len(kept) == len(scan.geometry):
            return scan
        scan = select_views(scan, kept)
        # If only the lost views had masked rays, the faster unweighted solve serves again.
        return (
            scan.replace(weights=None)
            if scan.weights is not None and (scan.weights == 1).all()
            else scan
        )

    def _straightened(self, scan: Scan, held: range, rows: range, step: int) -> Scan:
        """Two shears turn the detector. They stretch it by the tilt's cosine, which is left."""
        lines = _as_lines(scan, scan.filled())
        _, views, bins = lines.shape
        shifts = torch.zeros(views, 2) if self.shifts is None else torch.tensor(self.shifts)[::step]
        slope, (pivot_row, pivot_bin) = math.tan(math.radians(self.tilt)), self.pivot
        across = shifts[:, 0] + slope * (torch.tensor(held)[:, None] - pivot_row - shifts[:, 1])
        climb = -slope / (1 + slope**2) * (torch.arange(bins) - pivot_bin)
        heights = (torch.tensor(rows) - held.start)[:, None, None] + climb
        weights = None if scan.weights is None else _as_lines(scan, scan.weights)
        out, out_weights = lines.new_empty(len(rows), views, bins), None
        if weights is not None:
            out_weights = torch.empty_like(out)
        for part in torch.arange(views).split(max(1, _VALUES_AT_ONCE // (len(held) * bins))):
            wanted = heights + shifts[part, 1:]
            out[:, part] = read_at_rows(moved_across(lines[:, part], across[:, part]), wanted)
            if weights is not None and out_weights is not None:
                nearest = (
                    (torch.arange(bins) + across[:, part, None]).round().long().clamp(0, bins - 1)
                )
                moved = weights[:, part].gather(2, nearest.to(weights.device))
                out_weights[:, part] = read_at_rows(moved, wanted.round())
        geometry = scan.geometry.resampled(
            range(bins), range(rows.start - held.start, rows.stop - held.start)
        )
        return scan.replace(
            sinogram=_as_stored(scan, out),
            weights=None if out_weights is None else _as_stored(scan, out_weights),
            geometry=geometry,
        )


def _as_lines(scan: Scan, values: Tensor) -> Tensor:
    lines = scan.by_rows(values)
    return lines.unsqueeze(0) if lines.ndim == 2 else lines


def _as_stored(scan: Scan, lines: Tensor) -> Tensor:
    return lines[0] if scan.sinogram.ndim == 2 else scan.by_rows(lines).contiguous()


def lines_of(scan: Scan) -> np.ndarray:
    """The scan as `(rows, views, bins)`, with masked rays interpolated."""
    return _as_lines(scan, scan.filled()).detach().cpu().numpy()


def masked_shares(scan: Scan) -> np.ndarray:
    """Each view's share of rays that have no weight."""
    if scan.weights is None:
        return np.zeros(len(scan.geometry))
    return (_as_lines(scan, scan.weights) == 0).float().mean((0, 2)).cpu().numpy()
