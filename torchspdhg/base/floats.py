"""Checked, read-only NumPy arrays, for the layers that do without torch."""

from typing import Annotated, Any, TypeAlias

import numpy as np

from torchspdhg.errors import InputError

# A geometry's field takes the first form and then holds the second, which no one static type says.
Floats: TypeAlias = Annotated[Any, "an array, tensor or list; held as a read-only float64 array"]
Position: TypeAlias = Annotated[Any, "a 0-based index, or None for the middle; held as a float"]


def frozen_floats(name: str, values: Any) -> np.ndarray:
    """A finite, read-only float64 copy of an array, tensor or list."""
    try:
        array = np.array(values.tolist() if hasattr(values, "tolist") else values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} has NaN or infinite values")
    array.flags.writeable = False
    return array
