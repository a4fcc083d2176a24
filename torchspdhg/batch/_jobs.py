"""From files, folders, patterns and job files to a list of scans with distinct names."""

import glob
import hashlib
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchspdhg.base.checks import warn
from torchspdhg.base.files import as_path
from torchspdhg.batch._records import FOLDER, read_record
from torchspdhg.errors import InputError
from torchspdhg.io import ARRAY_OPTIONS, is_range, options_of, read_toml, with_config
from torchspdhg.io.readers import ADDED, folders, laboratory, reading
from torchspdhg.options import LOADING, SOLVING, parsers

OPTIONS = LOADING | SOLVING
_SUFFIXES = (
    ".h5",
    ".hdf5",
    ".hdf",
    ".nxs",
    ".nx",
    ".mat",
    ".npy",
    ".npz",
    ".mrc",
    ".st",
    ".ali",
    ".txrm",
)

Found = tuple[Path, dict[str, Any]]


@dataclass(frozen=True)
class Job:
    """One scan and where its result goes. It holds paths and settings, and never an image."""

    input: Path
    options: dict[str, Any]
    output: Path
    name: str

    def kept(self, suffix: str) -> Path:
        """A file or folder of the batch's own records."""
        return self.output.parent / FOLDER / f"{self.name}{suffix}"


def read_job_file(path: Path, flags: Mapping[str, Any]) -> list[Found]:
    """A scan's own entries win over the flags, and those over the file's `[options]`."""
    table = read_toml(path)
    scans, shared = table.pop("scan", None), table.pop("options", {})
    tables = isinstance(scans, list) and scans and all(isinstance(scan, dict) for scan in scans)
    if table or not tables or not isinstance(shared, dict):
        extra = f", not {', '.join(table)}" if table else ""
        raise InputError(
            f"{path} must hold version = 1, perhaps [options], and one [[scan]] table per input{extra}"
        )
    found = []
    for scan in scans:
        where = as_path(parsers.text(f"input of each scan in {path}", scan.pop("input", None)))
        options = options_of(shared, path, OPTIONS) | dict(flags) | options_of(scan, path, OPTIONS)
        found += [(match, options) for match in _matches(where, path.parent)]
    return found


def _matches(pattern: Path, base: Path = Path()) -> list[Path]:
    """A missing input stays in the list, to fail on its own."""
    if os.path.lexists(base / pattern) or not glob.has_magic(str(pattern)):
        return [base / pattern]
    names = sorted(glob.glob(str(pattern), root_dir=base))  # noqa: PTH207
    return [base / name for name in names] or [base / pattern]


def _scans_in(path: Path, output: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """A folder is one scan if it holds projections, and otherwise a folder of scans, at any depth."""
    if not os.path.isdir(path):  # noqa: PTH112  (which never raises)
        yield path
        return
    suffixes = {*_SUFFIXES, *(suffix for reader in ADDED.values() for suffix in reader.suffixes)}
    with reading(path):
        above = (*above, path.resolve())  # a link may lead back
        seen = {output.resolve(), *above}
        entries = sorted(
            e for e in path.iterdir() if not e.name.startswith(".") and e.resolve() not in seen
        )
        pictures = [entry for entry in entries if entry.suffix.lower() in folders.SUFFIXES]
        sidecars = laboratory.sidecars_in(path)
        below = [entry for entry in entries if entry.is_dir()]
        files = [e for e in entries if e.suffix.lower() in suffixes and e not in below] + sidecars
        inner = [folder for folder in below if _holds_frames(folder)]
    if sidecars:  # whose pictures, and folders of pictures, are theirs
        with reading(path):
            found = files + [
                f
                for f in inner
                if laboratory.sidecars_in(f) and not f.name.lower().endswith("_rec")
            ]
    elif folders.holds_projections(pictures, inner):
        found = [path, *files]
    else:
        found = files + inner + pictures
    for folder in below:
        if folder in inner and folder not in found:
            continue
        deeper = _scans_below(folder, output, above)
        if folder in inner:  # which stands for its own pictures and sidecars
            own = {folder, *laboratory.sidecars_in(folder)}
            deeper = [
                s
                for s in deeper
                if s not in own and not (s.parent == folder and s.suffix.lower() not in suffixes)
            ]
        found += deeper
    if not found and len(above) > 1 and not below:
        warn(f"skipped the folder {path}, which holds no scan")
    yield from sorted(found) or [path] * (len(above) == 1)


def _holds_frames(folder: Path) -> bool:
    try:
        pictures = any(file.suffix.lower() in folders.SUFFIXES for file in folder.iterdir())
        return (pictures or bool(laboratory.sidecars_in(folder))) and not (folder / FOLDER).exists()
    except OSError:
        return False


def _scans_below(folder: Path, output: Path, above: tuple[Path, ...]) -> list[Path]:
    try:
        if not any(os.path.lexists(folder / name) for name in (FOLDER, "zarr.json")):
            return list(_scans_in(folder, output, above))
        warn(f"skipped the folder {folder}, which holds results")
    except InputError as error:
        warn(f"skipped a folder: {error}")
    return []


def _absolute(options: dict[str, Any]) -> dict[str, Any]:
    """Workers may run in another folder."""
    for name in (name for name in ARRAY_OPTIONS if isinstance(options.get(name), str)):
        options[name] = str(as_path(options[name]).absolute())
    for name in {"angles", "flats", "darks"} & set(options):
        value = options[name]
        if not isinstance(value, str | Path):
            options = options | {name: [float(angle) for angle in value]}
        elif not is_range(value) and (os.path.lexists(value) or glob.has_magic(str(value))):
            options = options | {name: str(as_path(value).absolute())}
    return options


def find_jobs(
    inputs: Sequence[Any], output: Path, suffix: str, options: Mapping[str, Any]
) -> list[Job]:
    """Scans that would share a name are told apart by a digest of their path and settings."""
    flags = with_config(options, OPTIONS)
    found: list[Found] = []
    for path in map(as_path, inputs):
        found += (
            read_job_file(path, flags)
            if path.suffix.lower() == ".toml"
            else [(m, flags) for m in _matches(path)]
        )
    scans = {
        (where := Path(os.path.abspath(scan)), repr(sorted(own.items()))): (where, _absolute(own))  # noqa: PTH100
        for path, own in found
        for scan in _scans_in(path, output)
    }
    if not scans:
        raise InputError("there are no inputs")
    stems = {
        key: (path.name if path.is_dir() else path.stem)[:80].lstrip(".") or "scan"
        for key, (path, _) in scans.items()
    }
    uses = Counter(stem.casefold() for stem in stems.values())
    repeats = Counter(path for path, _ in scans)
    jobs = []
    for key, (path, own) in scans.items():
        job = Job(path, own, output / f"{stems[key]}{suffix}", stems[key])
        owner = read_record(job.kept(".json")).get("input", str(path))
        if (
            uses[job.name.casefold()] > 1
            or owner != str(path)
            or any(job.output == other for other, _ in scans)
        ):
            digest = hashlib.sha256(
                repr(key if repeats[path] > 1 else str(path)).encode()
            ).hexdigest()[:8]
            job = Job(path, own, output / f"{job.name}-{digest}{suffix}", f"{job.name}-{digest}")
        jobs.append(job)
    return jobs
