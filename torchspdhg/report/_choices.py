"""Several reconstructions of one slice, side by side."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from torchspdhg.arrays.thumbnail import grey_range
from torchspdhg.drawing import COLOURS, new_figure, show


def choices_figure(rows: Sequence[dict[str, Any]], images: Sequence[np.ndarray]) -> Figure:
    """Each image over a magnified patch, taken where the recommended one has most detail."""
    best = images[[row["recommended"] for row in rows].index(True)]
    columns, side = min(len(rows), 6), max(1, min(best.shape) // 4)
    figure, panels = new_figure(2 * math.ceil(len(rows) / columns), columns, 3.6, 3.7)
    detail = scipy.ndimage.uniform_filter(
        np.sqrt(np.abs(np.diff(best, axis=1, append=0))), side, mode="constant"
    )
    middle = np.unravel_index(detail.argmax(), detail.shape)
    top, left = (
        int(np.clip(at - side // 2, 0, size - side))
        for at, size in zip(middle, best.shape, strict=True)
    )
    patch = np.s_[top : top + side, left : left + side]
    for panel in panels.flat:
        panel.set_axis_off()
    for number, (row, image) in enumerate(zip(rows, images, strict=True)):
        whole, near = panels[2 * (number // columns) :][:2, number % columns]
        title = f"{row['prior']} {row['tv']:g}" + (
            f", centre {row['center']:g}" if "center" in row else ""
        )
        show(whole, image, f"{title}: held-out error {row['held_out_error']:.4g}", grey_range(best))
        whole.add_patch(
            Rectangle((left - 0.5, top - 0.5), side, side, fill=False, color=COLOURS[4])
        )
        show(near, image[patch], "recommended" * row["recommended"], grey_range(best[patch]))
    return figure
