"""Ordinary grey and colour pictures."""

import math
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, ImageOps

from torchspdhg.base.checks import warn
from torchspdhg.base.files import atomic, check_output
from torchspdhg.errors import InputError
from torchspdhg.io.readers import open_source, reading

_TIFFS = (".tif", ".tiff")


def _pixels(path: Path) -> tuple[np.ndarray, bytes | None]:
    """Upright pixels as `(height, width[, channels])`, and the colour profile."""
    with path.open("rb") as file:
        head = file.read(32)
    if head[:2] in (b"II", b"MM"):
        with tifffile.TiffFile(path) as tiff:
            page = tiff.pages.first
            if len(tiff.pages) > 1:
                raise InputError(f"{path} holds {len(tiff.pages)} pictures; give one")
            # Pillow would cut these to 8 bits.
            if page.bitspersample > 8 and page.samplesperpixel > 1:
                return np.moveaxis(page.asarray(), page.axes.index("S"), -1), None
    with Image.open(path) as opened:
        if getattr(opened, "is_animated", False) and opened.format != "MPO":
            raise InputError(f"{path} is an animation; give one picture")
        if opened.format == "PNG" and head[24] == 16 and head[25]:
            warn(f"{path} has 16 bits a channel, of which 8 are read; use TIFF to keep them all")
        picture, profile = ImageOps.exif_transpose(opened), opened.info.get("icc_profile")
        if picture.mode == "1":
            picture = picture.convert("L")
        elif picture.mode.split(";")[0] not in ("L", "LA", "RGB", "RGBA", "I", "F"):
            picture = picture.convert("RGBA" if picture.has_transparency_data else "RGB")
            profile = None
        return np.asarray(picture), profile


class Picture:
    """`channels` are `(colours, height, width)`, scaled so that unsigned integers run from 0 to 1."""

    def __init__(self, path: Path) -> None:
        with reading(path):
            pixels, self._profile = _pixels(path)
        pixels = np.atleast_3d(pixels)
        self._dtype, colours = pixels.dtype.newbyteorder("="), 3 if pixels.shape[2] >= 3 else 1
        bounded = self._dtype.kind == "u"
        self._scale = np.iinfo(self._dtype).max if bounded else 1
        self._alpha = pixels[..., colours:]
        self.channels = np.moveaxis(pixels[..., :colours], -1, 0).astype(np.float32) / self._scale
        self.lower, self.upper = (0.0, 1.0) if bounded else (-math.inf, math.inf)

    def check_output(self, path: Path, overwrite: bool) -> None:
        """Refuse a format that cannot hold this picture."""
        suffix, deep = path.suffix.lower(), self._dtype != np.uint8
        holds = {
            ".png": not deep
            or (self._dtype == np.uint16 and len(self.channels) == 1 and not self._alpha.size),
            **dict.fromkeys((".jpg", ".jpeg"), not deep and not self._alpha.size),
            **dict.fromkeys(_TIFFS, True),
        }
        if not holds.get(suffix):
            fitting = ", ".join(name for name in holds if holds[name])
            raise InputError(f"{path} cannot hold this picture; end its name in {fitting}")
        check_output(path, overwrite)

    def write(self, channels: np.ndarray, path: Path, overwrite: bool) -> None:
        """Write new channels at the picture's own depth."""
        values = np.moveaxis(channels, 0, -1) * self._scale
        pixels = np.concatenate(
            [values if self._dtype.kind == "f" else np.rint(values), self._alpha], -1
        ).astype(self._dtype)
        pixels = pixels[..., 0] if pixels.shape[2] == 1 else pixels
        with atomic(path, overwrite) as draft:
            if path.suffix.lower() in _TIFFS:
                alpha = ["unassalpha"] * self._alpha.shape[2] or None
                tifffile.imwrite(
                    draft,
                    pixels,
                    photometric="rgb" if len(channels) == 3 else "minisblack",
                    extrasamples=alpha,
                    iccprofile=self._profile,
                )
            else:
                Image.fromarray(pixels).save(draft, quality=95, icc_profile=self._profile)


def read_kernel(path: Path) -> np.ndarray:
    """A blur from a picture or a `.npy` array, scaled to sum to 1."""
    with reading(path):
        kernel = (
            open_source(path, {}).data[(slice(None),)]
            if path.suffix.lower() == ".npy"
            else Picture(path).channels.mean(0)
        )
        if kernel.ndim != 2 or not kernel.sum() > 0:
            raise InputError(f"the kernel in {path} must have two axes and a positive sum")
        return kernel / kernel.sum()
