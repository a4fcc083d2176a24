"""A laboratory scanner's sidecar with its numbered TIFF files, or the folder that holds them."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchspdhg.base.notes import Note
from torchspdhg.errors import InputError
from torchspdhg.geometry.rotating import checked_distances
from torchspdhg.io._source import STANDARD_AXES, Source, Stack
from torchspdhg.io.readers import folders, tiff
from torchspdhg.io.vendors import bruker, nikon, nsi, tescan, waygate
from torchspdhg.io.vendors.settings import Description

_VENDORS = (nikon, bruker, waygate, tescan, nsi)
_SUFFIXES = (".xtekct", ".log", ".pca", ".txt", ".nsipro")
#: Files that show a scanner but lack the geometry, and the sidecar that has it.
_COMPANIONS = {
    r".*\.pc[pjr]": "the .pca file",
    r"data set settings\.ini|scan settings\.txt": "Acquisition settings XRE.txt",
    r".*_ctdata\.txt|.*\.ctprofile\.xml": "the .xtekct file",
}


def _vendor_of(path: Path) -> Any:
    with path.open("rb") as file:
        head = file.read(4096)
    return next((vendor for vendor in _VENDORS if vendor.owns(path, head)), None)


def sidecars_in(folder: Path) -> list[Path]:
    """One for each scan. A connected scan counts as its parts, and a reconstruction's log not at all."""
    files = sorted(
        file
        for file in folder.iterdir()
        if file.suffix.lower() in _SUFFIXES and file.name[0] != "."
    )
    found = [file for file in files if file.is_file() and _vendor_of(file)]
    scans = [
        file
        for file in found
        if not (
            file.name.lower().endswith("_rec.log")
            or (file.suffix.lower() == ".log" and bruker.parts_of(file))
        )
    ]
    return scans or found


def _companions(path: Path) -> list[tuple[Path, str]]:
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    return [
        (file, wanted)
        for file in files
        for pattern, wanted in _COMPANIONS.items()
        if re.fullmatch(pattern, file.name.lower())
    ]


def recognizes(path: Path, head: bytes) -> bool:
    """A sidecar or one of its companions, or a folder with either."""
    return bool((sidecars_in(path) if path.is_dir() else _vendor_of(path)) or _companions(path))


def read(path: Path, options: Mapping[str, Any]) -> Source:
    """With `dataset`, a folder is read as plain numbered files."""
    if path.is_file() and (vendor := _vendor_of(path)):
        return _source(vendor.NAME, path, vendor.describe(path), options)
    sidecars, companions = sidecars_in(path if path.is_dir() else path.parent), _companions(path)
    placed = not sidecars and {"source_to_axis", "source_to_detector"} <= set(options)
    if path.is_dir() and ("dataset" in options or placed):
        source = folders.read(path, options)
        names = ", ".join(file.name for file in sidecars or [companions[0][0]])
        source.notes.append(
            Note(f"read the folder as plain files, so {names} is not used", "doubt")
        )
        return source
    if not sidecars:
        file, wanted = companions[0]
        raise InputError(
            f"{file} shows a cone-beam scan, but its geometry is in {wanted}, which is missing; "
            "or give the folder with --source-to-axis and --source-to-detector"
        )
    wholes = {file.with_name(re.sub(r"~[0-9]+(?=\.)", "", file.name)) for file in sidecars}
    if len(sidecars) > 1 and not (len(wholes) == 1 and (whole := wholes.pop()).is_file()):
        raise InputError(
            f"{path} holds several scans: {', '.join(file.name for file in sidecars)}; name one, or use batch"
        )
    return read(sidecars[0] if len(sidecars) == 1 else whole, options)


def _numbered(folder: Path, pattern: str) -> list[tuple[int, Path]]:
    pictures = (file for file in folder.iterdir() if file.suffix.lower() in (".tif", ".tiff"))
    return sorted(
        (int(found[1]), file)
        for file in pictures
        if (found := re.fullmatch(pattern, file.stem, re.I))
    )


def _source(name: str, path: Path, scan: Description, options: Mapping[str, Any]) -> Source:
    try:
        defaults: dict[str, Any] = checked_distances(scan.source_to_axis, scan.source_to_detector)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    defaults |= {
        "pixel_size": scan.pixel_size,
        "unit": "mm",
        "angle_unit": "degrees",
        "values": "counts",
    }
    count, (rows, _) = len(scan.angles), scan.panel
    if rows > 1:
        defaults |= {
            "center_row": None if scan.center_row is None else rows - 1 - scan.center_row,
            "tilt": scan.tilt or None,
        }
    source = Source(
        name,
        None,
        angles=scan.angles,
        defaults=defaults,
        notes=scan.notes,
        files=[path, *scan.files],
    )
    source.shape = (count, *scan.panel)
    source.placement = scan.placement
    source.white_level = scan.white
    if scan.axis is not None:
        source.notes.append(f"the file puts the axis at bin {scan.axis:.2f}")
    files = _numbered(scan.folder, scan.pattern)
    # Whether a scanner counts from 0 or from 1 is unconfirmed, so the files decide where they can.
    first = (
        0
        if files and not files[0][0]
        else 1
        if files and files[-1][0] == len(files)
        else scan.first
    )
    files = [(number - first, file) for number, file in files if 0 <= number - first < count]
    example = re.sub(
        r"\\(.)|\(\?:|(?:\|[^()]*)?\)|\[\^0-9\]\*|(?<=_)\?",
        r"\1",
        re.sub(r"\(\[0-9\][^)]*\)", "*", scan.pattern),
    )
    absent = f"the images of {path} are missing: there are no files {example}.tif in {scan.folder}"
    source.obstacle = scan.obstacle or (None if files else absent)
    if source.obstacle:
        return source
    numbers, paths = [number for number, _ in files], [file for _, file in files]
    if len(set(numbers)) < len(numbers):
        raise InputError(
            f"two files in {scan.folder} have the number of {paths[int(np.diff(numbers).argmin())].name}"
        )
    axes = ("views", "bins", "rows") if scan.turned else STANDARD_AXES
    source.data = Stack(tiff.Pages(paths), axes, flipped=scan.flipped)
    if source.data.shape != (len(paths), *scan.panel):
        raise InputError(
            f"{path} describes a panel of {scan.panel}, but the images are {source.data.shape[1:]}"
        )
    source.files += paths
    source.angles, source.positions = scan.angles, np.array(numbers)
    source.notes += [Note(f"found {len(paths)} of {count} projections", "missing")] * (
        len(paths) < count
    )
    for field, pattern in (("flats", scan.flats), ("darks", scan.darks)):
        if pattern and (found := [file for _, file in _numbered(scan.folder, pattern)]):
            setattr(source, field, Stack(tiff.Pages(found)))
            source.files += found
    text = (
        "the sense of rotation of this format is unconfirmed; the data decide if they can (--sense)"
    )
    source.notes.append(Note(text, "guess"))
    return source
