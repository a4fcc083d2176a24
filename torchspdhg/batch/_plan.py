"""What is settled once per scan: its axis, weight, grid and slabs."""

import hashlib
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from torchspdhg.arrays.devices import choose_device, free_memory
from torchspdhg.base.files import check_output, remove, size_text
from torchspdhg.base.notes import as_note
from torchspdhg.base.plain import plain
from torchspdhg.batch._jobs import Job
from torchspdhg.batch._records import read_record, size_on_disk, write_record
from torchspdhg.ct import Model, Scan, grid_for, memory_needed, with_emission
from torchspdhg.errors import InputError
from torchspdhg.geometry.rotating import RotatingPanel
from torchspdhg.io import ARRAY_OPTIONS, OpenScan, with_arrays
from torchspdhg.options import loading_of

OVERLAP = 8  # slices on each side of a slab under 3D TV
_SAMPLED_ROWS = 8


def open_scan(job: Job, plan: dict[str, Any] | None = None) -> OpenScan:
    """The job's input, with its loading options and whatever a plan has settled."""
    options = loading_of(job.options)
    if plan is None:
        return OpenScan(job.input, options)
    # The slabs of a plan of version 1 were not mended, so the rest must not be.
    options |= {"center": plan["center"]} | ({} if "findings" in plan else {"no_mend": True})
    return OpenScan(job.input, options, findings=plan.get("findings"))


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


def plan_scan(job: Job, memory: int | None, workers: int, overwrite: bool) -> dict[str, Any]:
    """The finished record, the plan of an interrupted run, or a new plan."""
    scan = open_scan(job)
    fingerprint, folder = _fingerprint(job, scan), job.kept(".work")
    if record := finished(job, fingerprint):
        return record
    ours = read_record(job.kept(".json")).get("output") == job.output.name
    if os.path.lexists(job.output) and not (ours or overwrite):
        raise InputError(
            f"{job.output} exists and is not from this batch; pass --overwrite to replace it"
        )
    plan = read_record(folder / "plan.json")
    if plan.get("fingerprint") != fingerprint or plan.get("memory") != memory:
        plan = _new_plan(job, scan, memory, workers) | {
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


def _new_plan(job: Job, scan: OpenScan, memory: int | None, workers: int) -> dict[str, Any]:
    device = choose_device(job.options.get("device", "auto"))
    budget = memory or int(0.8 * free_memory(device) / (1 if device.type == "cuda" else workers))
    options = with_arrays(job.options)
    model, emission = (
        Model.from_options(options),
        (options.get("background"), options.get("attenuation")),
    )
    if isinstance(geometry := scan.geometry(), RotatingPanel):
        shape = grid_for(geometry, model.voxel_size or geometry.voxel_size, model.image_shape)
        _require(
            memory_needed(geometry, shape, 1, "weighted" in job.options),
            budget,
            "this scan, which cannot be split into slabs,",
        )
        model = model.settled(sample := with_emission(scan.read(), *emission))
        _require(model.memory(sample), budget, "this scan, on its padded grid,")
        return _described(scan, sample, model, model.grid) | {
            "slabs": [[0, scan.slices]],
            "overlap": 0,
        }
    coupled = bool(job.options.get("tv_3d")) and scan.slices > 1
    if len(model.image_shape or ()) == 3:
        raise InputError(
            "a stack of slices takes an image shape of N or HxW; add --tv-3d to couple them"
        )
    if any(np.ndim(options.get(name, 0)) > 2 for name in ARRAY_OPTIONS):
        raise InputError(f"a stack is solved in slabs, so {', '.join(ARRAY_OPTIONS)} must be 2D")
    rows = sorted({(2 * k + 1) * scan.slices // (2 * _SAMPLED_ROWS) for k in range(_SAMPLED_ROWS)})
    model = model.replace(tv_3d=coupled).settled(
        sample := with_emission(scan.read_each(rows), *emission)
    )
    # Reading holds a few more copies of a slab, and the allocator keeps some of what is freed.
    per_slice = 1.5 * (
        model.memory(sample) / len(rows)
        + 16 * scan.binning * scan.data.shape[0] * scan.data.shape[2]
    )
    overlap = OVERLAP if coupled else 0
    _require(int(per_slice * min(1 + 2 * overlap, scan.slices)), budget, "the thinnest slab")
    # A fixed cap keeps the slabs, and so the result, the same on any cluster with room for it.
    cap = 64 + 2 * overlap if coupled else 32 if device.type == "cuda" else 4
    thickness = min(cap, int(budget // per_slice))
    thickness = scan.slices if thickness >= scan.slices else thickness - 2 * overlap
    slabs = [
        [first, min(first + thickness, scan.slices)] for first in range(0, scan.slices, thickness)
    ]
    shape = (scan.slices, *model.grid[-2:]) if "rows" in scan.data.axes else model.grid
    return _described(scan, sample, model, shape) | {"slabs": slabs, "overlap": overlap}


def _require(needed: int, budget: int, what: str) -> None:
    if needed > budget:
        raise InputError(
            f"{what} needs {size_text(needed)} of memory, but a worker has {size_text(budget)}; "
            "raise --memory, or use --bin or --rows"
        )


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
