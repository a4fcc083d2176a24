"""Small pictures of arrays, for notebooks and contact sheets."""

import io
from typing import Any

import numpy as np


def middle_slice(values: Any) -> np.ndarray:
    """The middle 2D slice of an array or tensor, on the host."""
    while values.ndim > 2:
        values = values[len(values) // 2]
    return np.atleast_2d(values.detach().cpu().numpy() if hasattr(values, "detach") else values)


def grey_range(plane: np.ndarray) -> tuple[float, float]:
    """Display limits that a few outliers do not stretch."""
    finite = plane[np.isfinite(plane)]
    low, high = np.percentile(finite, [0.3, 99.7]) if finite.size else (0.0, 0.0)
    return float(low), float(high if high > low else max(finite.max(initial=low), low + 1))


def thumbnail_png(values: Any, side: int = 384) -> bytes:
    """The middle slice as a grey PNG file."""
    from PIL import Image

    plane = np.nan_to_num(middle_slice(values))
    low, high = grey_range(plane)
    picture = Image.fromarray(np.clip(255 * (plane - low) / (high - low), 0, 255).astype(np.uint8))
    picture.thumbnail((side, side))
    picture.save(file := io.BytesIO(), "PNG")
    return file.getvalue()
