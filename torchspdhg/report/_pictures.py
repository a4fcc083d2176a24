"""Figures of scans and reconstructions."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imread

from torchspdhg.arrays.thumbnail import grey_range, middle_slice
from torchspdhg.base.text import counted
from torchspdhg.ct import Scan, fbp, has_fbp
from torchspdhg.drawing import literal, new_figure, show, show_convergence
from torchspdhg.solver import Result


def _middle_fbp(
    scan: Scan, shape: tuple[int, ...] | None = None, voxel_size: float | None = None
) -> np.ndarray | None:
    """FBP of the slice that `middle_slice` shows, and of as few others as possible."""
    geometry = scan.geometry
    if not has_fbp(geometry):
        return None
    shape = shape or geometry.image_shape
    thin = (2 - shape[-3] % 2, *shape[-2:]) if geometry.ndim == 3 else shape[-2:]
    return middle_slice(fbp(scan.middle(), image_shape=thin, voxel_size=voxel_size))


def reconstruction_figure(scan: Scan, result: Result, title: str) -> Figure:
    """FBP beside the result on one grey scale, the residual, a profile, and the convergence."""
    figure, panels = new_figure(2, 3, 4.8, 4.0, height_ratios=[1.7, 1])
    (left, right, rest), (profile, curves, remarks) = panels
    _show_fit(rest, remarks, result)
    image = middle_slice(result.image)
    plain = _middle_fbp(scan, tuple(result.image.shape), result.voxel_size)
    low, high = grey_range(image)
    limits = (low - 0.05 * (high - low), high + 0.1 * (high - low))
    row = len(image) // 2
    unit = f"1/{result.unit or 'pixel'}"
    left.set_axis_off()
    if plain is not None:
        show(left, plain, "FBP", limits)
        profile.plot(plain[row], color="0.7", linewidth=0.7, label="FBP")
    drawn = show(
        right,
        image,
        f"SPDHG, tv = {np.mean(result.settings['tv']):.3g}, {counted(result.epochs, 'epoch')}",
        limits,
    )
    figure.colorbar(drawn, ax=right, shrink=0.75, label=unit)
    profile.plot(image[row], linewidth=1.2, label="SPDHG")
    profile.set(xlabel=f"column, in row {row}", ylabel=unit)
    profile.legend(frameon=False)
    show_convergence(curves, result.history, result.certified, result.settings.get("tol"))
    figure.suptitle(literal(title))
    return figure


def _show_fit(picture: Any, remarks: Any, result: Result) -> None:
    remarks.set_axis_off()
    lines = [line for entry in result.warnings for line in textwrap.wrap(entry["message"], 62)]
    text = "\n".join(map(literal, lines[:13])) or "no warnings"
    remarks.text(0, 1, text, va="top", fontsize=8.5, color="#D55E00" if lines else "0.4")
    if result.residual is None:
        return picture.set_axis_off()
    residual = result.residual.numpy()
    reach = float(np.quantile(np.abs(residual), 0.995)) or 1.0
    show(
        picture,
        residual,
        f"residual sinogram, misfit {result.misfit:.2g}",
        (-reach, reach),
        aspect="auto",
    )


def scan_figure(scan: Scan, title: str) -> Figure:
    """The middle sinogram with its axis marked, and its FBP."""
    figure, ((left, right),) = new_figure(1, 2, 5.2, 4.8)
    show(
        left,
        middle_slice(scan.by_rows(scan.filled())),
        "sinogram and rotation axis",
        aspect="auto",
    )
    if (center := getattr(scan.geometry, "center", None)) is not None:
        left.axvline(center, color="#E69F00", linewidth=0.8)
    right.set_axis_off()
    if (image := _middle_fbp(scan)) is not None:
        show(right, image, "FBP")
    figure.suptitle(literal(title))
    return figure


def contact_sheet(rows: Sequence[dict[str, Any]], previews: Sequence[Path]) -> Figure:
    """One tile per scan of a batch, with its status, gap and time."""
    columns = min(len(rows), max(4, math.ceil(math.sqrt(len(rows)))))
    side = min(2.8, 90 / columns)
    figure, panels = new_figure(math.ceil(len(rows) / columns), columns, side, 1.12 * side)
    for panel in panels.flat:
        panel.set_axis_off()
    for panel, row, preview in zip(panels.flat, rows, previews, strict=False):
        caption = row["status"]
        if row["status"] == "failed":
            lines = textwrap.wrap(row["message"], 34, max_lines=9)
            panel.text(
                0.5,
                0.5,
                "\n".join(map(literal, lines)),
                ha="center",
                va="center",
                fontsize=8,
                color="#D55E00",
            )
        else:
            proof = f"gap {row['gap']:.1e}" if row["certified"] else "not certified"
            caption += f", {proof}, {row['seconds']:.3g} s"
            if preview.is_file():
                panel.imshow(imread(preview), cmap="gray", vmin=0, vmax=1)
        panel.set_title(f"{literal(row['name'][-36:])}\n{caption}", fontsize=9)
    return figure
