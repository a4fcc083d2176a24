"""TIFF: one sinogram, a stack of pages, or a folder of numbered projections, flats and darks."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from torchspdhg.arrays.devices import require_memory
from torchspdhg.base.notes import Note
from torchspdhg.errors import InputError
from torchspdhg.io._source import STANDARD_AXES, Source, Stack
from torchspdhg.io.readers._named import DARK_WORDS, FLAT_WORDS, mentions


def recognizes(path: Path, head: bytes) -> bool:
    """Any folder, or a file with TIFF's or BigTIFF's magic bytes."""
    return path.is_dir() or head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def _page_count(path: Path) -> tuple[int, tuple[int, ...], np.dtype]:
    with tifffile.TiffFile(path) as file:
        if not file.pages:
            raise InputError(f"{path} is cut short: it holds no page")
        page = file.pages.first
        if (
            len(page.shape) != 2
            or page.photometric == tifffile.PHOTOMETRIC.PALETTE
            or page.dtype is None
        ):
            raise InputError(f"{path} is a colour picture, not grey values")
        count = max(
            file.series[0].size // page.size,
            len(file.pages)
            if len(file.series) > 1 and all(s.shape[-2:] == page.shape for s in file.series)
            else 1,
        )
        declared = (file.imagej_metadata or {}).get("images", 0)
        declared = max(
            declared, int(np.prod((file.shaped_metadata or [{}])[0].get("shape", [0]))) // page.size
        )
        if declared > count or (
            page.compression == 1 and count * page.nbytes > file.filehandle.size
        ):
            raise InputError(f"{path} is cut short: it declares more than it holds")
        return count, page.shape, page.dtype


class Pages:
    """The pages of some files as one 3D array, of which only the rows asked for are kept."""

    def __init__(self, paths: Sequence[Path]) -> None:
        found = [_page_count(path) for path in paths]
        for path, (_, shape, _) in zip(paths, found, strict=True):
            if shape != found[0][1]:
                raise InputError(f"{path} has shape {shape}, but {paths[0].name} has {found[0][1]}")
        self._pages = [
            (path, page)
            for path, (count, _, _) in zip(paths, found, strict=True)
            for page in range(count)
        ]
        self.shape, self.dtype = (
            (len(self._pages), *found[0][1]),
            np.result_type(*{dtype for _, _, dtype in found}),
        )
        require_memory(
            8 * self.shape[1] * self.shape[2], f"one page of {paths[0]}", "is its header right?"
        )

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        by_file: dict[Path, list[int]] = defaultdict(list)
        for path, page in self._pages[key[0]]:
            by_file[path].append(page)
        parts = []
        for path, pages in by_file.items():
            with tifffile.TiffFile(path) as file:
                parts += [np.array(self._page(file, path, page)[key[1:]]) for page in pages]
        return np.stack(parts)

    def _page(self, file: tifffile.TiffFile, path: Path, number: int) -> np.ndarray:
        series, first = file.series[0], file.pages.first
        if series.dataoffset is not None and number < series.size // first.size:
            dtype = np.dtype(file.byteorder + np.dtype(first.dtype).char)
            return np.memmap(
                path, dtype, "r", series.dataoffset + number * first.nbytes, first.shape
            )
        try:
            return file.pages[number].asarray()
        except (ValueError, KeyError, NotImplementedError, ImportError):
            from PIL import Image  # decodes LZW and others that tifffile leaves to a plug-in

            with Image.open(path) as picture:
                picture.seek(number)
                return np.asarray(picture)


def numbered_groups(paths: Sequence[Path]) -> dict[str, list[tuple[int, Path]]]:
    """TIFF files by the name around their last number, each group in numeric order."""
    groups = defaultdict(list)
    for path in paths:
        if path.suffix.lower() in (".tif", ".tiff") and not path.name.startswith("."):
            parts = re.fullmatch(r"(.*?)([0-9]+)([^0-9]*)", path.stem, re.DOTALL)
            groups[parts[1] + parts[3] if parts else path.stem].append(
                (int(parts[2]) if parts else 0, path)
            )
    return {name: sorted(group) for name, group in sorted(groups.items())}


def numbered_source(
    format: str, group: list[tuple[int, Path]], options: Mapping[str, Any]
) -> Source:
    """Projections from numbered files, with a note of any number that is missing."""
    numbers, paths = np.array([number for number, _ in group]), [path for _, path in group]
    pages, steps = Pages(paths), np.diff(numbers)
    if (steps == 0).any():
        raise InputError(f"two files have the number of {paths[int(steps.argmin())]}")
    source = Source(format, Stack(pages, options.get("axes", STANDARD_AXES)), files=paths)
    step = int(np.gcd.reduce(steps)) if len(steps) else 1
    if (steps > step).any():
        first = int((steps > step).argmax())
        gap = f"{int((steps // step - 1).sum())} files are missing, the first after {paths[first].name}"
        if (
            pages.shape[0] == len(paths)
            and source.data.axes[0] == "views"
            and np.median(steps) == step
        ):
            source.positions = (numbers - numbers[0]) // step
            source.notes.append(Note(f"{gap}; the others keep their angles", "missing"))
        elif (
            pages.shape[0] != len(paths)
            or not isinstance(options.get("angles"), str)
            or Path(options["angles"]).is_file()
        ):
            source.notes.append(Note(gap, "missing"))
        else:
            raise InputError(
                f"the files are numbered unevenly ({gap}); give their angles as a list with --angles"
            )
    return source


def read(path: Path, options: Mapping[str, Any]) -> Source:
    """In a folder, `dataset` is the projections' prefix."""
    if path.is_file():
        pages = Pages([path])
        return Source("TIFF", pages[slice(1), slice(None)][0] if pages.shape[0] == 1 else pages)
    groups = numbered_groups(list(path.iterdir()))
    for folder in sorted(filter(Path.is_dir, path.iterdir())):
        groups |= {
            f"{folder.name}/{name}": group
            for name, group in numbered_groups(list(folder.iterdir())).items()
        }
    wanted = options.get("dataset", "")
    chosen = [name for name in groups if wanted and name.startswith(wanted)]
    fields = {
        field: [name for name in groups if mentions(words, name) and name not in chosen]
        for field, words in (("darks", DARK_WORDS), ("flats", FLAT_WORDS))
    }
    fields["flats"] = [name for name in fields["flats"] if name not in fields["darks"]]
    rest = (
        chosen
        if wanted
        else [name for name in groups if name not in fields["flats"] + fields["darks"]]
    )
    rest.sort(key=lambda name: -len(groups[name]))
    if not rest or (len(rest) > 1 and 2 * len(groups[rest[1]]) > len(groups[rest[0]])):
        listing = (
            ", ".join(f"{name}* ({len(group)})" for name, group in list(groups.items())[:12])
            or "no TIFF files"
        )
        raise InputError(
            f"cannot tell the projections in {path}, which holds {listing}; give their prefix with --dataset"
        )
    source = numbered_source("TIFF folder", groups[rest[0]], options)
    if source.data.shape[0] == 1:
        raise InputError(
            f"{path} holds one picture, {source.files[0].name}; if it is a sinogram, name that file"
        )
    for field, names in fields.items():
        if names and field not in options:
            paths = [file for name in names for _, file in groups[name]]
            setattr(source, field, Stack(Pages(paths)))
            source.files += paths
            source.notes.append(
                f"took {len(paths)} files named {', '.join(f'{name}*' for name in names)} as {field}"
            )
    source.notes += [f"ignored {len(groups[name])} files named {name}*" for name in rest[1:]]
    return source


def holds_projections(pictures: Sequence[Path], folders: Sequence[Path]) -> bool:
    """Whether a folder with these TIFF files and sub-folders is one scan rather than several."""
    if any(mentions(f"{FLAT_WORDS}|{DARK_WORDS}", folder.name) for folder in folders):
        return True
    group = max(numbered_groups(pictures).values(), key=len, default=[])
    try:
        return len(group) > 1 and _page_count(group[0][1])[0] == 1
    except Exception:  # the scan's own task reports a damaged file
        return True
