"""Panels, pictures and files."""

import importlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchspdhg.arrays.thumbnail import grey_range
from torchspdhg.base.files import atomic, check_output
from torchspdhg.base.text import printable
from torchspdhg.errors import InputError

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def new_figure(
    rows: int,
    columns: int,
    width: float = 4.2,
    height: float = 3.4,
    shown: bool = False,
    **options: Any,
) -> tuple[Figure, Any]:
    """A figure with a grid of panels, each `width` by `height` inches."""
    make = importlib.import_module("matplotlib.pyplot").figure if shown else Figure
    figure = make(figsize=(width * columns, height * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, **options)
    for panel in panels.flat:
        panel.set_prop_cycle(color=COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, panels


def literal(text: Any) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return printable(text).replace("$", r"\$")


def show(
    panel: Any,
    plane: np.ndarray,
    title: str,
    limits: tuple[float, float] | None = None,
    **options: Any,
) -> Any:
    """Draw a grey picture."""
    low, high = limits or grey_range(plane)
    panel.set_axis_off()
    panel.set_title(literal(title), fontsize=10)
    return panel.imshow(plane, cmap="gray", vmin=low, vmax=high, **options)


def check_figure_path(path: Path, overwrite: bool) -> None:
    """Refuse now a figure that could not be saved later."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"a figure's name must end in .png, .pdf or .svg, unlike {path}")
    check_output(path, overwrite)


def save_figure(figure: Figure, path: Path, overwrite: bool = True, dpi: int = 130) -> None:
    """Write atomically."""
    with atomic(path, overwrite) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(draft, dpi=dpi)
