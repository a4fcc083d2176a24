"""A folder of numbered projections, flats and darks, as TIFF or FITS files."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchspdhg.base.notes import Note
from torchspdhg.errors import InputError
from torchspdhg.io._source import STANDARD_AXES, Source, Stack
from torchspdhg.io.readers import fits, tiff
from torchspdhg.io.readers._named import DARK_WORDS, FLAT_WORDS, mentions

SUFFIXES = (".tif", ".tiff", *fits.SUFFIXES)
Groups = dict[str, list[tuple[int, Path]]]


def recognizes(path: Path, head: bytes) -> bool:
    """Any folder."""
    return path.is_dir()


def pages_of(paths: Sequence[Path]) -> tiff.Pages | fits.Pages:
    """The pictures in some files as one 3D array."""
    return fits.Pages(paths) if paths[0].suffix.lower() in fits.SUFFIXES else tiff.Pages(paths)


def numbered_groups(paths: Sequence[Path]) -> Groups:
    """Pictures by the name around their index, each group in numeric order.

    The index is the last number, unless the names also hold others that change, such as an angle.
    """
    alike = defaultdict(list)
    for path in sorted(paths):
        if path.suffix.lower() in SUFFIXES and not path.name.startswith("."):
            alike[re.sub(r"[-+]?[0-9]+(?:[.,][0-9]+)?", "#", path.stem)].append(path)
    groups: Groups = defaultdict(list)
    for files in alike.values():
        if (numbers := _indices([path.stem for path in files])) is not None:
            name = os.path.commonprefix([path.stem for path in files]).rstrip("0123456789")  # noqa: RUF071
            groups[name] += zip(numbers, files, strict=True)
            continue
        for path in files:
            parts = re.fullmatch(r"(.*?)([0-9]+)([^0-9]*)", path.stem, re.DOTALL)
            groups[parts[1] + parts[3] if parts else path.stem].append(
                (int(parts[2]) if parts else 0, path)
            )
    return {name: sorted(group) for name, group in sorted(groups.items())}


def _indices(stems: list[str]) -> list[int] | None:
    """The one number that counts the names, if several change."""
    rows = [
        [float(n.replace(",", ".")) for n in re.findall(r"[0-9]{1,15}(?:[.,][0-9]+)?", stem)]
        for stem in stems
    ]
    if len({len(row) for row in rows}) > 1:
        return None
    changing = [column for column in np.array(rows).T if np.ptp(column)]
    counting = [
        column
        for column in changing
        if len(set(column)) == len(column)
        and not (column % 1).any()
        and np.median(np.diff(np.sort(column))) == 1
    ]
    orders = {tuple(np.argsort(column)) for column in counting}
    return counting[0].astype(int).tolist() if len(changing) > 1 and len(orders) == 1 else None


def numbered_source(
    format: str, group: list[tuple[int, Path]], options: Mapping[str, Any]
) -> Source:
    """Projections from numbered files, with a note of any number that is missing."""
    numbers, paths = np.array([number for number, _ in group]), [path for _, path in group]
    pages, steps = pages_of(paths), np.diff(numbers)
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
    """`dataset` is the projections' prefix."""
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
            or "no TIFF or FITS files"
        )
        raise InputError(
            f"cannot tell the projections in {path}, which holds {listing}; give their prefix with --dataset"
        )
    kind = "FITS" if groups[rest[0]][0][1].suffix.lower() in fits.SUFFIXES else "TIFF"
    source = numbered_source(f"{kind} folder", groups[rest[0]], options)
    if source.data.shape[0] == 1:
        raise InputError(
            f"{path} holds one picture, {source.files[0].name}; if it is a sinogram, name that file"
        )
    for field, names in fields.items():
        if names and field not in options:
            paths = [file for name in names for _, file in groups[name]]
            setattr(source, field, Stack(pages_of(paths)))
            source.files += paths
            source.notes.append(
                f"took {len(paths)} files named {', '.join(f'{name}*' for name in names)} as {field}"
            )
    source.notes += [f"ignored {len(groups[name])} files named {name}*" for name in rest[1:]]
    return source


def holds_projections(pictures: Sequence[Path], folders: Sequence[Path]) -> bool:
    """Whether a folder with these pictures and sub-folders is one scan rather than several."""
    if any(mentions(f"{FLAT_WORDS}|{DARK_WORDS}", folder.name) for folder in folders):
        return True
    group = max(numbered_groups(pictures).values(), key=len, default=[])
    try:
        return len(group) > 1 and pages_of([group[0][1]]).shape[0] == 1
    except Exception:  # the scan's own task reports a damaged file
        return True
