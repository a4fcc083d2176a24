"""What a run returns."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.thumbnail import middle_slice, thumbnail_png
from torchspdhg.base.files import FilePath, as_path
from torchspdhg.base.text import counted
from torchspdhg.solver._history import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ENDINGS = {
    "converged": "converged",
    "epochs": "stopped at the epoch limit",
    "callback": "stopped on request",
    "direct": "not iterated",
    "diverged": "diverged; this is the last good image",
}


@dataclass(frozen=True, repr=False, eq=False)
class Iterates:
    """What a warm start takes on. `bound` holds for the problem that `digest` stands for, and no other."""

    x: Tensor
    y: list[Tensor]
    balance: Tensor
    digest: str | None
    bound: Tensor

    def to(self, device: torch.device) -> "Iterates":
        """The large arrays on another device."""
        return replace(self, x=self.x.to(device), y=[dual.to(device) for dual in self.y])


@dataclass(repr=False, eq=False)
class Result:
    """An image, and how it was reached.

    Args:
        image: `(…, H, W)` or `(…, Z, H, W)`.
        objective: The value that was minimised, for each batch item.
        gap: For each batch item, an upper bound on `(objective − optimum) / objective` if `certified`.
            Otherwise it is the restricted gap, or infinite if none was measured.
        certified: Whether `gap` is a proof.
        epochs: The passes over the data that were made.
        ended: "converged", "epochs", "callback" or "diverged".
        history: "epoch", "seconds" (spent on set-up and steps) and each monitored value, as arrays with
            a row for each check. A value that a check skipped is NaN. `history.to_frame()` gives it to pandas.
        seconds: The whole time, monitoring included.
        backend: The kernels that ran.
        settings: What was chosen, such as "tv", so that the run can be repeated.
        voxel_size: In `unit`.
        unit: The name of the unit of length, such as "mm", if it is known.
        misfit: The worst item's residual over what the noise and the grid explain: about 1 when all is
            well.
        warnings: What may be wrong with the scan or the run, each with a "kind" and a "message".
        residual: That item's middle sinogram less its projection, on up to 200 views.
        iterates: What a warm start takes on: about three images and a sinogram, which `None` frees.
            They are not saved.
    """

    image: Tensor
    objective: Tensor
    gap: Tensor
    certified: bool
    epochs: int
    ended: str
    history: dict[str, np.ndarray]
    seconds: float
    backend: str
    settings: dict[str, Any] = field(default_factory=dict)
    voxel_size: float = 1.0
    unit: str | None = None
    misfit: float = math.nan
    warnings: list[dict[str, str]] = field(default_factory=list)
    residual: Tensor | None = None
    iterates: Iterates | None = None

    def __post_init__(self) -> None:
        self.history = History(self.history)

    @property
    def converged(self) -> bool:
        """Whether a stopping rule was met."""
        return self.ended == "converged"

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw the middle slice beside the convergence, and return the Matplotlib figure.

        Args:
            path: A `.png`, `.pdf` or `.svg` file to write. Without one, the figure is pyplot's, to show.
        """
        from torchspdhg import drawing

        if path is not None:
            drawing.check_figure_path(as_path(path), True)
        figure, ((left, right),) = drawing.new_figure(1, 2, 4.8, 4.0, shown=path is None)
        drawn = drawing.show(
            left,
            middle_slice(self.image),
            f"{counted(self.epochs, 'epoch')}, {ENDINGS[self.ended]}",
        )
        figure.colorbar(drawn, ax=left, shrink=0.8)
        drawing.show_convergence(right, self.history, self.certified, self.settings.get("tol"))
        if path is not None:
            drawing.save_figure(figure, as_path(path))
        return figure

    def __repr__(self) -> str:
        worst = float(self.gap.max()) if self.gap.numel() else 0.0
        gap = f", {'gap ≤' if self.certified else 'restricted gap'} {worst:.2g}"
        misfit = "" if math.isnan(self.misfit) else f", misfit {self.misfit:.2g}"
        return (
            f"Result(image {'×'.join(map(str, self.image.shape))}, {ENDINGS[self.ended]}, "
            f"{counted(self.epochs, 'epoch')}{gap if math.isfinite(worst) else ''}{misfit}, "
            f"{self.seconds:.3g} s on {self.backend})"
        )

    def _repr_png_(self) -> bytes:
        return thumbnail_png(self.image)
