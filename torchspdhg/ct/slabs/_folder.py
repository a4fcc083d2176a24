"""The work folder of a volume in slabs, which is also its checkpoint.

`plan.json` says what is solved and how it is cut. `data` holds the scan, dealt into subsets and bands
so that the input is read once. The rest is the run's state, which `storage` keeps.
"""

import json
import math
import re
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchspdhg import geometry as geometries
from torchspdhg.arrays.digest import digest
from torchspdhg.base.checks import warn
from torchspdhg.base.files import remove, size_text, write_json
from torchspdhg.base.notes import Note, as_note
from torchspdhg.base.plain import plain
from torchspdhg.compat import slab_folders as compat
from torchspdhg.ct._fits import FITS
from torchspdhg.ct._model import Model
from torchspdhg.ct._rows import Rows
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.plan import Plan
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry
from torchspdhg.storage import (
    DATA,
    SCRATCH,
    flush,
    last_generation,
    read_values,
    spans,
    write_values,
)

VERSION = 2
#: The line integrals with their masked rays filled in, where those are not the fit's own data.
FILLED = f"{DATA}-filled"
_TEMPORARY = (SCRATCH, *compat.FORMER_ENTRIES)
_ENTRIES = "|".join(
    [
        *("lock", "owner", "meeting", "stop", DATA, *_TEMPORARY),
        *(r"[0-9]+", r"rank-[0-9]+\.log", r"(plan|state|order|progress|result)\.json", r"\..*"),
    ]
)
_PIECES = r"[a-z][a-z0-9-]*-[0-9]+|state\.npz|\.(draft-.*|.*\.probe|nfs.*|DS_Store)"


def is_work_folder(path: Path) -> bool:
    """Whether it is an empty folder or one of ours, so that nothing else would be removed with it."""
    if not path.is_dir():
        return False
    entries = list(path.iterdir())
    if not all(re.fullmatch(_ENTRIES, entry.name) for entry in entries):
        return False
    folders = (entry for entry in entries if entry.is_dir())
    inner = (file.name for folder in folders for file in folder.iterdir())
    locked = (path / "lock").is_file() or (path / "owner").is_file()
    return not entries or (locked and all(re.fullmatch(_PIECES, name) for name in inner))


def piece_name(array: str, subset: int, rows: range) -> str:
    """The file of one of the scan's arrays, for a subset's views and a band of rows."""
    return f"{array}-{subset}-{rows.start}"


@dataclass(frozen=True)
class StoredPlan:
    """What every rank reads from the folder. `slabs` and `bands` are bounds, as in a `Cut`.

    `identity` stands for the scan's values. `present` says which of the fit's arrays there are, and `filled`
    whether the first image has line integrals of its own. `cautions` are the text and the kind of
    each warning that came with any of the rows.
    """

    model: Model
    geometry: Geometry
    subsets: list[list[int]]
    seed: int
    slabs: list[int]
    bands: list[int]
    dtype: str
    identity: str | None
    present: Sequence[bool] = ()
    filled: bool = False
    cautions: Sequence[Sequence[str]] = ()

    def like(self, device: torch.device | str = "cpu") -> Tensor:
        """An empty tensor of the run's type."""
        return torch.empty(0, dtype=getattr(torch, self.dtype), device=device)

    def to_dict(self) -> dict[str, Any]:
        """The plan in JSON's types."""
        geometry = {"kind": type(self.geometry).__name__} | self.geometry.arguments()
        return plain(vars(self) | {"model": self.model.to_dict(), "geometry": geometry})

    @classmethod
    def read(cls, folder: Path) -> "StoredPlan":
        """The plan of a work folder, of any version up to this one."""
        try:
            stored: dict[str, Any] = json.loads((folder / "plan.json").read_bytes())
            if (version := stored["version"]) <= VERSION:
                stored = compat.upgraded_plan(stored)
                del stored["version"]
                geometry = getattr(geometries, stored["geometry"].pop("kind"))(**stored["geometry"])
                stored |= {"model": Model.from_dict(stored["model"]), "geometry": geometry}
                return cls(**stored)
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"{folder} is not a readable checkpoint of a volume in slabs: {cause}"
            ) from None
        raise InputError(f"{folder} has format version {version}; upgrade torchspdhg to open it")


def prepare(folder: Path, plan: Plan, rows: Rows) -> StoredPlan:
    """Fill a new folder with the scan, or check that one which has begun is this run's and clear it up."""
    assert plan.cut is not None
    dtype, identity = f"float{8 * plan.footprint.itemsize}", digest(rows.identity())
    split = plan.subset_views(), plan.method.seed, plan.cut.slabs, plan.cut.bands
    stored = StoredPlan(plan.model, plan.geometry, *split, dtype, identity)
    generation, _ = last_generation(folder)
    if begun := (folder / "plan.json").exists():
        stored = _same_run(folder, stored, rows)
        if (ranks := len(plan.resources.ranks)) >= min(len(stored.slabs), len(stored.bands)):
            raise InputError(
                f"{folder} was cut for fewer than {ranks} devices; resume it with as many as it began with"
            )
        if not generation and any(p.name.isdecimal() and p.name != "1" for p in folder.iterdir()):
            warn(f"{folder} has lost its state.json, so the run begins again")
    elif generation:
        raise InputError(
            f"{folder} has lost its plan.json, so nothing tells what its run was solving; "
            "remove it and start again"
        )
    for path in folder.iterdir():
        unfinished = path.name.isdecimal() and int(path.name) != generation
        if unfinished or path.name in _TEMPORARY or (path.name == DATA and not begun):
            remove(path)
    _require_disk(folder, plan, stored)
    return stored if begun else _with_data(folder, stored, rows)


def _same_run(folder: Path, wanted: StoredPlan, rows: Rows) -> StoredPlan:
    stored = StoredPlan.read(folder)
    old, new = stored.to_dict(), wanted.to_dict()
    changes = [name for name in ("subsets", "seed", "dtype") if old[name] != new[name]]
    for part in ("model", "geometry"):
        changes += [
            name for name, value in new[part].items() if old[part].get(name, value) != value
        ]
    # A file that was only copied or touched has another identity, and the same data.
    if not changes and stored.identity != wanted.identity and not _holds(folder, stored, rows):
        changes = ["data"]
    if changes:
        raise InputError(
            f"{folder} belongs to other data or other settings (changed: {', '.join(changes)}); "
            "remove it, or repeat them"
        )
    return stored


def _require_disk(folder: Path, plan: Plan, stored: StoredPlan) -> None:
    there = sum(file.stat().st_size for file in folder.glob("*/*"))
    output = 4 * math.prod(plan.model.image_shape or ())
    needed = plan.footprint.disk(len(stored.slabs) - 1) + output - there
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"the slabs need {size_text(needed)} of disk, but {folder} has {size_text(free)} free; "
            "put --checkpoint on another disk"
        )


def _pieces(stored: StoredPlan, rows: Rows) -> Iterator[tuple[str, int, range, Tensor]]:
    """Read the scan a band at a time, and yield each array's name, a subset, the band and the values there."""
    for band in spans(stored.bands):
        scan = rows.read(band.start, band.stop)
        fitted = enumerate(FITS[stored.model.fit].arrays(scan))
        arrays = {f"{DATA}{number}": values for number, values in fitted if values is not None}
        if (lines := stored.model.stand_in(scan).filled()) is not arrays[f"{DATA}0"]:
            arrays[FILLED] = lines
        for name, values in arrays.items():
            by_view = values.transpose(0, 1) if stored.geometry.ndim == 2 else values
            for subset, views in enumerate(stored.subsets):
                yield name, subset, band, by_view[views]
        del scan, fitted, arrays, lines, values, by_view


def _holds(folder: Path, stored: StoredPlan, rows: Rows) -> bool:
    """Whether the folder's data are these rows."""
    for name, subset, band, values in _pieces(stored, rows):
        path = folder / DATA / piece_name(name, subset, band)
        if not path.exists() or not torch.equal(
            read_values(path, values.new_empty(values.shape)), values
        ):
            return False
    return True


def _with_data(folder: Path, stored: StoredPlan, rows: Rows) -> StoredPlan:
    home, names, cautions = folder / DATA, set(), dict[str, Note]()

    def read(first: int, last: int) -> Scan:
        scan = rows.read(first, last)
        cautions.update({note.kind: note for note in map(as_note, scan.notes) if note.warns})
        return scan

    for name, subset, band, values in _pieces(stored, replace(rows, read=read)):
        write_values(home / piece_name(name, subset, band), values)
        names.add(name)
    # Some bands may have masked rays where others have none, and so lack their weights and filled lines.
    for name in names:
        for band in spans(stored.bands):
            for subset, views in enumerate(stored.subsets):
                if (path := home / piece_name(name, subset, band)).exists():
                    continue
                values = stored.like().new_ones(len(views), len(band), stored.geometry.shape[-1])
                if name == FILLED:
                    read_values(home / piece_name(f"{DATA}0", subset, band), values)
                write_values(path, values)
    for path in home.iterdir():
        flush(path)
    count = len(FITS[stored.model.fit].arrays(rows.central()))
    stored = replace(
        stored, present=[f"{DATA}{n}" in names for n in range(count)], filled=FILLED in names
    )
    stored = replace(stored, cautions=[(note.text, note.kind) for note in cautions.values()])
    write_json(folder / "plan.json", stored.to_dict() | {"version": VERSION})
    return stored
