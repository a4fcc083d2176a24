"""Each scan's plan, as a record that every worker reads: its corrections, its model and its slabs."""

import contextlib
import hashlib
import json
import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchspdhg.base.files import check_output, refuse_clashes, remove
from torchspdhg.base.notes import as_note
from torchspdhg.base.plain import plain
from torchspdhg.base.version import VERSION
from torchspdhg.batch._jobs import Job
from torchspdhg.batch._records import read_record, size_on_disk, write_record
from torchspdhg.compat import batches as compat
from torchspdhg.ct import Model
from torchspdhg.ct.plan import Layout, Resources
from torchspdhg.errors import InputError, TorchspdhgWarning
from torchspdhg.io import ARRAY_OPTIONS, OpenScan, may_fit_whole, request_for, rows_of, with_arrays
from torchspdhg.options import loading_of


class Room(NamedTuple):
    """A worker's budget, if one was given, and the `workers` on its machine.

    A scan that cannot be dealt out takes the memory and the threads of `spare` workers.
    """

    memory: int | None
    workers: int = 1
    spare: int = 1

    def resources(self, device: torch.device, alone: bool) -> Resources:
        """Those of one task."""
        return Resources(device, (), self.memory, self.workers / (self.spare if alone else 1))


def open_scan(job: Job, plan: dict[str, Any] | None = None) -> OpenScan:
    """The job's input, with its loading options and whatever a plan has settled."""
    options = loading_of(job.options)
    if plan is not None:
        options |= {"center": plan["center"]} | compat.loading_options(plan)
    return OpenScan(
        job.input, options, findings=plan and plan.get("findings"), copies=job.kept(".rows")
    )


def _inputs(job: Job, scan: OpenScan) -> list[Path]:
    named = (job.options.get(name) for name in ARRAY_OPTIONS)
    return scan.files + [Path(name) for name in named if isinstance(name, str)]


def _fingerprint(job: Job, scan: OpenScan) -> str:
    files = sorted(
        {(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in _inputs(job, scan)}
    )
    return hashlib.sha256(
        json.dumps(plain([files, sorted(job.options.items()), job.output.name])).encode()
    ).hexdigest()


def finished(job: Job, fingerprint: str) -> dict[str, Any]:
    """The job's record, if it describes the output that is there now."""
    record = compat.upgraded_record(read_record(job.kept(".json")), job.options)
    return (
        record
        if record.get("fingerprint") == fingerprint
        and record.get("bytes") == size_on_disk(job.output)
        else {}
    )


@contextlib.contextmanager
def _warnings_kept() -> Iterator[list[str]]:
    """A worker's warnings would reach no one, so they become notes."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TorchspdhgWarning)
        yield texts
    texts += [str(one.message) for one in caught if one.category is TorchspdhgWarning]


def plan_scan(job: Job, room: Room, overwrite: bool) -> dict[str, Any]:
    """The finished record, the plan of an interrupted run, or a new plan."""
    if "bytes" in read_record(job.kept(".json")) and (
        record := finished(job, _fingerprint(job, OpenScan(job.input, loading_of(job.options))))
    ):
        return record
    with _warnings_kept() as remarks:
        scan, folder, memory = open_scan(job), job.kept(".work"), room.memory
    refuse_clashes({"the output": job.output}, _inputs(job, scan))
    fingerprint = _fingerprint(job, scan)
    ours = read_record(job.kept(".json")).get("output") == job.output.name
    if os.path.lexists(job.output) and not (ours or overwrite):
        raise InputError(
            f"{job.output} exists and is not from this batch; pass --overwrite to replace it"
        )
    plan = read_record(folder / "plan.json")
    if plan.get("fingerprint") != fingerprint or plan.get("memory") != memory:
        with _warnings_kept() as more:
            plan = _new_plan(job, scan, room)
        plan["notes"] += [*remarks, *more]
        plan |= {"fingerprint": fingerprint, "memory": memory, "release": VERSION}
        remove(folder)
        folder.mkdir(parents=True)
        # The slabs and the assembled volume are on disk together for a moment.
        check_output(job.output, True, 8 * math.prod(plan["shape"]))
        write_record(folder / "plan.json", plan)
    if (fields := compat.model_fields(plan, scan.nominal_geometry().ndim)) is not None:
        plan["model"] = Model.from_options(with_arrays(job.options)).replace(**fields).to_dict()
    return plan


def _new_plan(job: Job, scan: OpenScan, room: Room) -> dict[str, Any]:
    options = with_arrays(job.options)
    request = request_for(scan, options)
    device = request.resources.device
    request = replace(request, resources=room.resources(device, alone=True))
    may_fit_whole(scan, request)  # which refuses, before any reading, what slabs cannot do
    rows = rows_of(scan, options)
    plan = request.plan(rows)
    if plan.layout is Layout.SLICES:
        if any(np.ndim(options.get(name, 0)) > 2 for name in ARRAY_OPTIONS):
            raise InputError(
                f"a stack is solved in slabs, so {', '.join(ARRAY_OPTIONS)} must be 2D"
            )
        shared = replace(plan, budget=room.resources(device, alone=False).budget())
        work: dict[str, Any] = {
            "slabs": [[own.start, own.stop] for own in shared.groups(rows.cost)]
        }
    elif plan.layout is Layout.WHOLE:
        plan.require_room()
        work = {"slabs": [[0, scan.slices]]}
    else:
        work = {"streamed": True}
    model, row = plan.model, rows.central()
    recorded = plain(plan.recorded(row))
    batch, shape = rows.shape[: -len(model.grid)], model.image_shape or ()
    return (
        work
        | {name: recorded[name] for name in ("plan", "tv", "slice_spacing", "geometry")}
        | {
            "center": scan.find_center(),
            "findings": scan.findings(),
            # Each slab brings its own number of slices.
            "model": model.replace(image_shape=shape[-rows.geometry.ndim :]).to_dict(),
            "grid": [*batch, *model.grid],
            "shape": [*batch, *shape],
            "voxel_size": model.voxel_size,
            "unit": row.unit,
            "notes": [*scan.notes, *plan.notes],
            "cautions": [[note, note.kind] for note in map(as_note, scan.notes) if note.warns],
        }
    )
