"""SerialEM's `.mdoc`, which describes each section of a tilt series."""

import logging
import re
from pathlib import Path
from typing import NamedTuple

from torchspdhg.base.files import read_text
from torchspdhg.errors import InputError


class Mdoc(NamedTuple):
    """Degrees by section, Å per pixel, `(rows, bins)`, and the tilt axis's degrees from the vertical."""

    angles: list[float]
    pixel_size: float | None
    size: tuple[int | None, int | None]
    axis: float


def read_mdoc(path: Path) -> Mdoc:
    """Sections come in the order of their `ZValue`, which is that of the image file."""
    from mdocfile.data_models import Mdoc as Parsed

    logging.getLogger("mdocfile").setLevel(logging.ERROR)
    content = re.sub(
        r"(?m)^(\s*(?:TiltAngle|PixelSpacing)\s*=\s*[-+]?[0-9]*),", r"\1.", read_text(path)
    )
    lines = [
        line
        for line in content.replace("\u2212", "-").replace("\xa0", " ").split("\n")
        if "=" in line
    ]
    try:
        parsed = Parsed.from_lines(
            [re.sub(r"^\s*\[\s*zvalue\s*=\s*", "[ZValue = ", line, flags=re.I) for line in lines]
        )
    except Exception as error:
        raise InputError(
            f"{path} is not a readable mdoc file: {' '.join(str(error).split())[:200]}"
        ) from None
    angles = {section.ZValue: section.TiltAngle for section in parsed.section_data}
    # A heading that is damaged would hand its angle to the section before.
    stated = sum(bool(re.match(r"(?i)\s*TiltAngle\s*=", line)) for line in lines)
    if not angles or set(angles) != set(range(stated)) or None in angles.values():
        raise InputError(f"{path} must have one TiltAngle in each [ZValue = n], counted from 0")
    axis = re.search(r"(?i)tilt ?axis ?angle\s*=\s*([-+]?[0-9]+(?:\.[0-9]+)?)", content)
    bins, rows = parsed.global_data.ImageSize or (None, None)
    return Mdoc(
        [angles[z] for z in range(stated)],
        parsed.global_data.PixelSpacing,
        (rows, bins),
        float(axis[1]) if axis else 0.0,
    )
