"""The work on one slab, and the joining of slabs. A task may safely run twice."""

import contextlib
import json
import math
import os
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchspdhg.arrays.tensors import as_array
from torchspdhg.arrays.thumbnail import thumbnail_png
from torchspdhg.base.files import atomic, remove
from torchspdhg.base.notes import Note
from torchspdhg.base.plain import plain
from torchspdhg.batch._jobs import Job
from torchspdhg.batch._plan import Room, finished, open_scan
from torchspdhg.batch._records import size_on_disk, write_record
from torchspdhg.ct import MODEL_OPTIONS, Model, reconstruct
from torchspdhg.errors import TorchspdhgError, TorchspdhgWarning
from torchspdhg.io import OpenScan, Streamed, Volume, suffix_of, with_arrays, write_volume
from torchspdhg.kernels.devices import choose_device
from torchspdhg.options import SOLVING

Piece = dict[str, np.ndarray]
_MANY_FILES = 16


def _slab_file(job: Job, first: int) -> Path:
    return job.kept(".work") / f"{first:06}.npz"


@contextlib.contextmanager
def _working(spare: int) -> Iterator[None]:
    """With the threads of so many workers, and without warnings, which the summary gives."""
    threads = torch.get_num_threads()
    torch.set_num_threads(max(threads, min(threads * spare, os.cpu_count() or 1)))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TorchspdhgWarning)
            yield
    finally:
        torch.set_num_threads(threads)


_opened: dict[tuple[Path, str], OpenScan] = {}


def _reopened(job: Job, plan: dict[str, Any]) -> OpenScan:
    """A folder of frames is slow to open, so a worker keeps the last one. It holds no file open."""
    if (source := _opened.get(key := (job.output, plan["fingerprint"]))) is None:
        _opened.clear()
        if len((source := open_scan(job, plan)).files) > _MANY_FILES:
            _opened[key] = source
    job.kept(".rows").mkdir(exist_ok=True)
    return source


def solve_slab(job: Job, plan: dict[str, Any], first: int, last: int, spare: int = 1) -> None:
    """Reconstruct slices `first` up to `last` into the work folder, unless they are there."""
    if _slab_file(job, first).exists() or finished(job, plan["fingerprint"]):
        return
    began = time.perf_counter()
    with _working(spare):
        piece = _halving(_reopened(job, plan), job, plan, first, last)
    with atomic(_slab_file(job, first)) as draft, draft.open("wb") as file:
        np.savez(file, allow_pickle=False, seconds=time.perf_counter() - began, **piece)


def solve_streamed(job: Job, plan: dict[str, Any], room: Room) -> dict[str, Any]:
    """Reconstruct a volume that exceeds the budget. It goes on from its last checkpoint."""
    if record := finished(job, plan["fingerprint"]):
        return record
    device, work = choose_device(job.options.get("device", "auto")), job.kept(".work")
    with _working(room.spare):
        streamed = Streamed(open_scan(job, plan), with_arrays(job.options))
        pieces = streamed.pieces([str(device)], room.budget(device, alone=True))
        result, middle = streamed.solve(pieces, work / "slabs", _assembled(job), True)
    if result.ended == "diverged":
        raise TorchspdhgError("the volume diverged")
    _keep_thumbnail(job, middle)
    summary = {
        name: getattr(result, name)
        for name in ("epochs", "seconds", "backend", "misfit", "warnings", "certified", "gap")
    }
    return _publish(
        job, plan, summary | {"limited": result.ended == "epochs" and bool(result.settings["tol"])}
    )


def _assembled(job: Job) -> Path:
    return job.kept(".work") / f"volume{suffix_of(job.output)}"


def _keep_thumbnail(job: Job, plane: np.ndarray) -> None:
    with atomic(job.kept(".png")) as draft:
        draft.write_bytes(thumbnail_png(plane))


def _halving(scan: OpenScan, job: Job, plan: dict[str, Any], first: int, last: int) -> Piece:
    try:
        return _solve(scan, job, plan, first, last)
    except (torch.OutOfMemoryError, MemoryError):
        if last - first == 1 or (plan["model"]["tv_3d"] and not plan["overlap"]):
            raise TorchspdhgError(
                "ran out of memory; give a volume a lower --memory, or use --bin"
            ) from None
    # Outside the handler, the failed attempt's tensors are free again.
    torch.cuda.empty_cache()
    halves = [
        _halving(scan, job, plan, *ends)
        for ends in ((first, (first + last) // 2), ((first + last) // 2, last))
    ]
    return {name: np.concatenate([half[name] for half in halves]) for name in halves[0]}


def _solve(source: OpenScan, job: Job, plan: dict[str, Any], first: int, last: int) -> Piece:
    low, high = max(first - plan["overlap"], 0), min(last + plan["overlap"], source.slices)
    scan = source.read(low, high)
    scan = scan.replace(notes=[Note(*stored) for stored in plan.get("cautions", ())])
    method = {
        name: job.options[name] for name in set(job.options) & set(SOLVING) - set(MODEL_OPTIONS)
    }
    options: dict[str, Any] = {
        "device": "auto",
        "model": Model.from_dict(plan["model"]),
    } | with_arrays(method)
    result = reconstruct(scan, **options)
    if result.ended == "diverged":
        raise TorchspdhgError(f"slices {first} to {last - 1} diverged")
    image = as_array(result.image).reshape(-1, *plan["shape"][-2:])
    image = image[first - low : last - low] if scan.geometry.ndim == 2 else image
    scalars: dict[str, Any] = {
        "objective": as_array(result.objective),
        "gap": as_array(result.gap),
        "epochs": result.epochs,
        "certified": result.certified,
        "misfit": result.misfit,
        "warnings": json.dumps(result.warnings),
    }
    scalars |= {
        "limited": result.ended == "epochs" and bool(result.settings["tol"]),
        "converged": result.converged,
        "backend": result.backend,
    }
    return {"image": image.astype(np.float32, copy=False)} | {
        name: np.atleast_1d(value) for name, value in scalars.items()
    }


def _one_of_each_kind(found: Iterable[str]) -> list[dict[str, str]]:
    return list({entry["kind"]: entry for text in found for entry in json.loads(text)}.values())


def assemble(job: Job, plan: dict[str, Any]) -> dict[str, Any]:
    """Stream the slabs into the output, and only then record the scan as finished."""
    if record := finished(job, plan["fingerprint"]):
        return record

    def gathered(name: str) -> Iterator[np.ndarray]:
        for first, _ in plan["slabs"]:
            with np.load(_slab_file(job, first)) as piece:
                # Slabs of version 1 have no misfit or warnings.
                yield from np.atleast_1d(piece.get(name, []))

    def slices() -> Iterator[np.ndarray]:
        for index, plane in enumerate(gathered("image")):
            if index == int(np.prod(plan["shape"][:-2])) // 2:
                _keep_thumbnail(job, plane)
            yield plane

    objectives, gaps = (np.array(list(gathered(name))) for name in ("objective", "gap"))
    certified, notes = all(gathered("certified")), plan["notes"]
    if plan["overlap"] and len(gaps) > 1:
        # Only an older plan has these. A slab's gap is that of its own problem, and not the volume's.
        objectives, gaps, certified = np.array(math.nan), np.array(math.inf), False
        notes = [
            *notes,
            "3D TV was solved in overlapping slabs, so the volume has no certified gap",
        ]
    plan = plan | {"notes": notes}
    summary = {
        "epochs": int(max(gathered("epochs"))),
        "seconds": float(sum(gathered("seconds"))),
        "backend": str(next(gathered("backend"))),
        "misfit": plain(float(max(gathered("misfit"), default=math.nan))),
        "warnings": _one_of_each_kind(map(str, gathered("warnings"))),
    }
    report = summary | {
        "objective": objectives,
        "gap": gaps,
        "certified": certified,
        "ended": "converged" if all(gathered("converged")) else "epochs",
        "shape": plan["shape"],
        "settings": job.options
        | {
            name: plan[name]
            for name in ("center", "tv", "model", "grid", "slabs", "notes", "geometry")
        }
        | {
            "slice_spacing": plan.get("slice_spacing"),
            "mends": (mends := plan.get("findings", {}).get("mends")),
            "shifts": mends and mends["shifts"],
        },
    }
    volume = Volume(tuple(plan["shape"]), slices(), plan["voxel_size"], plan["unit"], report)
    write_volume(_assembled(job), volume, True)
    outcome = {
        "gap": float(gaps.max()),
        "certified": certified,
        "limited": any(gathered("limited")),
    }
    return _publish(job, plan, summary | outcome)


def _publish(job: Job, plan: dict[str, Any], summary: dict[str, Any]) -> dict[str, Any]:
    record: dict[str, Any] = {"input": str(job.input), "output": job.output.name}
    write_record(job.kept(".json"), record)  # claims the name, and voids any earlier result
    if job.output.is_dir():
        remove(job.output)
    _assembled(job).replace(job.output)
    record |= plain(summary) | {
        name: plan[name] for name in ("fingerprint", "center", "tv", "model", "notes")
    }
    record |= {"bytes": size_on_disk(job.output)}
    write_record(job.kept(".json"), record)
    for suffix in (".work", ".rows"):
        remove(job.kept(suffix))
    return record
