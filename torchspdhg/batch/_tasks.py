"""The work on one slab, and the joining of slabs. A task may safely run twice."""

import contextlib
import json
import math
import os
import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchspdhg.arrays.tensors import as_array
from torchspdhg.arrays.thumbnail import thumbnail_png
from torchspdhg.base.files import atomic, remove
from torchspdhg.base.notes import Note, as_note
from torchspdhg.base.plain import plain
from torchspdhg.base.version import VERSION
from torchspdhg.batch._jobs import Job
from torchspdhg.batch._plan import Room, finished, open_scan, plan_scan
from torchspdhg.batch._records import size_on_disk, write_record
from torchspdhg.compat import batches as compat
from torchspdhg.ct import MODEL_OPTIONS, Model, reconstruct
from torchspdhg.ct.plan import Begun, Method, Request
from torchspdhg.errors import InputError, TorchspdhgError, TorchspdhgWarning
from torchspdhg.io import (
    OpenScan,
    Volume,
    rows_of,
    solve_to_file,
    suffix_of,
    with_arrays,
    write_volume,
)
from torchspdhg.kernels.devices import choose_device
from torchspdhg.options import SOLVING

Piece = dict[str, np.ndarray]
_MANY_FILES = 16
_SEAM = 0.02  # a relative difference between slabs that is well above the default tolerance's, and still unseen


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


def begin(job: Job, room: Room, overwrite: bool) -> dict[str, Any]:
    """`plan_scan`, but the slabs that another release left are kept only if today's would match them.

    Readers, corrections and defaults change between releases, and any such change would show as a seam.
    So one of those slabs is solved again, and if it comes out otherwise, the scan begins afresh.
    """
    plan = plan_scan(job, room, overwrite)
    if "slabs" not in plan or not compat.is_of_another_release(plan):
        return plan
    done = [ends for ends in plan["slabs"] if _slab_file(job, ends[0]).exists()]
    if len(done) == len(plan["slabs"]):
        return plan
    if done and _comes_out_alike(job, plan, done):
        write_record(job.kept(".work") / "plan.json", plan | {"release": VERSION})
        return plan
    remove(job.kept(".work"))
    plan = plan_scan(job, room, overwrite)
    if done:
        plan["notes"].append(
            "began afresh, since this release treats the scan otherwise than the last"
        )
    return plan


def _comes_out_alike(job: Job, plan: dict[str, Any], done: list[list[int]]) -> bool:
    """Judged on the slab with the largest objective, since one of air would come out alike in any case."""

    def stored(ends: list[int], name: str) -> np.ndarray:
        with np.load(_slab_file(job, ends[0])) as piece:
            return piece[name]

    first, last = ends = max(done, key=lambda ends: float(stored(ends, "objective").sum()))
    try:
        with _working(1):
            before, now = (
                stored(ends, "image"),
                _halving(open_scan(job, plan), job, plan, first, last)["image"],
            )
    except InputError:
        return False
    return before.shape == now.shape and bool(
        np.linalg.norm(now - before) <= _SEAM * np.linalg.norm(before)
    )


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
    folder, options = job.kept(".work") / "slabs", with_arrays(job.options)
    resources = room.resources(choose_device(options.get("device", "auto")), alone=True)
    resources = replace(
        resources, ranks=(str(resources.device),)
    )  # in slabs, even if it fits by now
    model, method = Model.from_dict(plan["model"]), Method.from_options(options)
    with _working(room.spare):
        rows = rows_of(open_scan(job, plan), options)
        in_slabs = Request(model, method, resources, Begun.at(folder)).plan(rows)
        result, middle = solve_to_file(in_slabs, rows, folder, _assembled(job), True)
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
        if last - first == 1 or (plan["model"]["tv_3d"] and not compat.overlap_of(plan)):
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
    overlap = compat.overlap_of(plan)
    low, high = max(first - overlap, 0), min(last + overlap, source.slices)
    scan = source.read(low, high)
    cautions = [Note(*stored) for stored in plan.get("cautions", ())]
    cautions += [note for note in map(as_note, scan.notes) if note.warns]
    scan = scan.replace(notes=tuple(dict.fromkeys(cautions)))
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
                yield from np.atleast_1d(piece.get(name, []))

    def slices() -> Iterator[np.ndarray]:
        for index, plane in enumerate(gathered("image")):
            if index == int(np.prod(plan["shape"][:-2])) // 2:
                _keep_thumbnail(job, plane)
            yield plane

    verdict: dict[str, Any] = {
        name: np.array(list(gathered(name))) for name in ("objective", "gap")
    }
    verdict |= {"certified": all(gathered("certified")), "notes": plan["notes"]}
    verdict = compat.without_gap(plan, len(plan["slabs"])) or verdict
    plan = plan | {"notes": verdict.pop("notes")}
    summary = {
        "epochs": int(max(gathered("epochs"))),
        "seconds": float(sum(gathered("seconds"))),
        "backend": str(next(gathered("backend"))),
        "misfit": plain(float(max(gathered("misfit"), default=math.nan))),
        "warnings": _one_of_each_kind(map(str, gathered("warnings"))),
    }
    report = (
        summary
        | verdict
        | {
            "ended": "converged" if all(gathered("converged")) else "epochs",
            "shape": plan["shape"],
            "settings": job.options
            | {
                name: plan[name]
                for name in ("center", "tv", "model", "grid", "slabs", "notes", "geometry")
            }
            | {
                "plan": plan.get("plan"),
                "slice_spacing": plan.get("slice_spacing"),
                "mends": (mends := plan.get("findings", {}).get("mends")),
                "shifts": mends and mends["shifts"],
            },
        }
    )
    volume = Volume(tuple(plan["shape"]), slices(), plan["voxel_size"], plan["unit"], report)
    write_volume(_assembled(job), volume, True)
    outcome = {
        "gap": float(verdict["gap"].max()),
        "certified": verdict["certified"],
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
