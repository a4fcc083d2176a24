"""What is settled once per scan: its axis, weight, grid and slabs."""

import hashlib
import json
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchspdhg.arrays.devices import free_memory
from torchspdhg.base.files import check_output, remove, size_text
from torchspdhg.base.notes import as_note
from torchspdhg.base.plain import plain
from torchspdhg.batch._jobs import Job
from torchspdhg.batch._records import read_record, size_on_disk, write_record
from torchspdhg.ct import Model, Scan, with_emission
from torchspdhg.errors import InputError
from torchspdhg.io import ARRAY_OPTIONS, OpenScan, Streamed, with_arrays
from torchspdhg.kernels.devices import choose_device
from torchspdhg.options import loading_of

_SAMPLED_ROWS = 8


class Room(NamedTuple):
    """A worker's budget, if one was given, and the `workers` on its machine.

    A scan that cannot be dealt out takes the memory and the threads of `spare` workers.
    """

    memory: int | None
    workers: int = 1
    spare: int = 1

    def budget(self, device: torch.device, alone: bool) -> int:
        """The bytes for one task."""
        sharers = 1 if device.type == "cuda" else self.workers / (self.spare if alone else 1)
        return self.memory or int(0.8 * free_memory(device) / sharers)


def open_scan(job: Job, plan: dict[str, Any] | None = None) -> OpenScan:
    """The job's input, with its loading options and whatever a plan has settled."""
    options = loading_of(job.options)
    if plan is not None:
        # The slabs of a plan of version 1 were not mended, so the rest must not be.
        options |= {"center": plan["center"]} | ({} if "findings" in plan else {"no_mend": True})
    return OpenScan(
        job.input, options, findings=plan and plan.get("findings"), copies=job.kept(".rows")
    )


def _fingerprint(job: Job, scan: OpenScan) -> str:
    named = [
        Path(job.options[name]) for name in ARRAY_OPTIONS if isinstance(job.options.get(name), str)
    ]
    files = sorted(
        {(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in scan.files + named}
    )
    return hashlib.sha256(
        json.dumps(plain([files, sorted(job.options.items()), job.output.name])).encode()
    ).hexdigest()


def finished(job: Job, fingerprint: str) -> dict[str, Any]:
    """The job's record, if it describes the output that is there now."""
    record = read_record(job.kept(".json"))
    if record and "certified" not in record:  # version 1 gave a gap even for 3D TV in slabs
        whole = not job.options.get("tv_3d")
        record |= {"certified": whole, "gap": record.get("gap") if whole else None}
    return (
        record
        if record.get("fingerprint") == fingerprint
        and record.get("bytes") == size_on_disk(job.output)
        else {}
    )


def plan_scan(job: Job, room: Room, overwrite: bool) -> dict[str, Any]:
    """The finished record, the plan of an interrupted run, or a new plan."""
    if "bytes" in read_record(job.kept(".json")) and (
        record := finished(job, _fingerprint(job, OpenScan(job.input, loading_of(job.options))))
    ):
        return record
    scan, folder, memory = open_scan(job), job.kept(".work"), room.memory
    fingerprint = _fingerprint(job, scan)
    ours = read_record(job.kept(".json")).get("output") == job.output.name
    if os.path.lexists(job.output) and not (ours or overwrite):
        raise InputError(
            f"{job.output} exists and is not from this batch; pass --overwrite to replace it"
        )
    plan = read_record(folder / "plan.json")
    if plan.get("fingerprint") != fingerprint or plan.get("memory") != memory:
        plan = _new_plan(job, scan, room) | {
            "fingerprint": fingerprint,
            "memory": memory,
        }
        remove(folder)
        folder.mkdir(parents=True)
        # The slabs and the assembled volume are on disk together for a moment.
        check_output(job.output, True, 8 * math.prod(plan["shape"]))
        write_record(folder / "plan.json", plan)
    return plan if "model" in plan else plan | {"model": _model_of_version_1(job, scan, plan)}


def _model_of_version_1(job: Job, scan: OpenScan, plan: dict[str, Any]) -> dict[str, Any]:
    sides = list(zip(plan["grid"], plan["shape"], strict=True))[-scan.geometry().ndim :]
    model = Model.from_options(job.options).replace(
        weight=plan["tv"],
        smoothing=1.0,
        image_shape=[kept for _, kept in sides],
        margins=[(solved - kept) // 2 for solved, kept in sides],
        voxel_size=plan["voxel_size"],
        tv_3d=plan["overlap"] > 0,
    )
    return model.to_dict()


def _new_plan(job: Job, scan: OpenScan, room: Room) -> dict[str, Any]:
    device, options = choose_device(job.options.get("device", "auto")), with_arrays(job.options)
    model = Model.from_options(options)
    emission = (options.get("background"), options.get("attenuation"))
    if scan.geometry().ndim == 2 and len(model.image_shape or ()) == 3:
        raise InputError(
            "a stack of slices takes an image shape of N or HxW; add --tv-3d to couple them"
        )
    if scan.geometry().ndim == 3 or (model.tv_3d and scan.slices > 1):
        streamed, budget = Streamed(scan, options), room.budget(device, alone=True)
        if streamed.memory(device) > budget:
            streamed.pieces([str(device)], budget)  # refuses now what cannot be done
            return _described(scan, streamed.sample, streamed.model, streamed.model.grid) | {
                "streamed": True
            }
        model = model.settled(sample := with_emission(scan.read(), *emission))
        return _described(scan, sample, model, model.grid) | {
            "slabs": [[0, scan.slices]],
            "overlap": 0,
        }
    if any(np.ndim(options.get(name, 0)) > 2 for name in ARRAY_OPTIONS):
        raise InputError(f"a stack is solved in slabs, so {', '.join(ARRAY_OPTIONS)} must be 2D")
    rows = sorted({(2 * k + 1) * scan.slices // (2 * _SAMPLED_ROWS) for k in range(_SAMPLED_ROWS)})
    model = model.replace(tv_3d=False).settled(
        sample := with_emission(scan.read_each(rows), *emission)
    )
    # Reading holds a few more copies of a slab, and the allocator keeps some of what is freed.
    reading = 16 * scan.binning * scan.data.shape[0] * scan.data.shape[2]
    per_slice = 1.5 * (model.memory(sample, device=device) / len(rows) + reading)
    budget = room.budget(device, False)
    if per_slice > budget:
        raise InputError(
            f"the thinnest slab needs {size_text(per_slice)} of memory, but a worker has {size_text(budget)}; "
            "raise --memory, or use --bin"
        )
    # A fixed cap keeps the slabs, and so the result, the same on any cluster with room for it.
    thickness = min(32 if device.type == "cuda" else 4, int(budget // per_slice))
    slabs = [
        [first, min(first + thickness, scan.slices)] for first in range(0, scan.slices, thickness)
    ]
    shape = (scan.slices, *model.grid[-2:]) if "rows" in scan.data.axes else model.grid
    return _described(scan, sample, model, shape) | {"slabs": slabs, "overlap": 0}


def _described(scan: OpenScan, sample: Scan, model: Model, grid: tuple[int, ...]) -> dict[str, Any]:
    margins = (0, *(model.margins or ()))[-len(grid) :]
    return {
        "center": scan.center,
        "findings": scan.findings(),
        "tv": model.weight,
        # Each slab brings its own number of slices.
        "model": model.replace(
            image_shape=(model.image_shape or ())[-sample.geometry.ndim :]
        ).to_dict(),
        "grid": list(grid),
        "shape": [side - 2 * margin for side, margin in zip(grid, margins, strict=True)],
        "voxel_size": model.voxel_size,
        "unit": sample.unit,
        "slice_spacing": None
        if sample.geometry.ndim == 3
        else sample.aspect * sample.geometry.voxel_size,
        "notes": list(scan.notes),
        "cautions": [[note, note.kind] for note in map(as_note, scan.notes) if note.warns],
        "geometry": plain({"kind": type(sample.geometry).__name__} | sample.geometry.arguments()),
    }
