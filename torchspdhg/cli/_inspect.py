"""`torchspdhg inspect`."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchspdhg.arrays.devices import free_memory
from torchspdhg.base.files import as_path, size_text
from torchspdhg.base.notes import as_note
from torchspdhg.base.plain import plain
from torchspdhg.cli._messages import report, say
from torchspdhg.cli._parser import INSPECTING, take
from torchspdhg.ct import Model, grid_for, memory_needed, signs_of
from torchspdhg.io import OpenScan, Unreadable, in_radians
from torchspdhg.options import LOADING
from torchspdhg.report import check_figure_path, save_figure, scan_figure


def _beam(options: Mapping[str, Any], rows: int | None) -> dict[str, Any]:
    """As the detector has it, before any binning of ours."""
    distances = {name: options.get(name) for name in ("source_to_axis", "source_to_detector")}
    kind = "parallel" if distances["source_to_axis"] is None else "fan" if rows == 1 else "cone"
    return {"kind": kind, **distances, "pixel_size": options.get("pixel_size", 1.0)}


def _describe(unreadable: Unreadable, as_json: bool) -> int:
    """What a sidecar or a master file says of a scan that cannot be read."""
    source, options, notes = unreadable.source, unreadable.options, list(unreadable.source.notes)
    stated = [] if source.angles is None else source.angles
    degrees = (
        np.rad2deg(in_radians(stated, options.get("angle_unit"), notes)) if len(stated) else []
    )
    facts: dict[str, Any] = {
        "format": source.format,
        "shape": dict(zip(("views", "rows", "bins"), source.shape, strict=True)),
        "angles": {"first": degrees[0], "last": degrees[-1], "count": len(degrees)}
        if len(degrees)
        else None,
        "beam": (beam := _beam(options, source.shape[1])),
        "unit": options.get("unit"),
        "notes": [*notes, str(unreadable)],
        "warnings": [{"kind": "unreadable", "message": str(unreadable)}],
    }
    if as_json:
        report(json.dumps(plain(facts)))
        say(f"warning: {unreadable}")
        return 0
    lengths = (
        f"{name.replace('_', ' ')} {beam[name]:.6g} {facts['unit'] or ''}".strip()
        for name in beam
        if name in options
    )
    lines = [
        ("format", source.format),
        ("data", "{} views of {} × {} pixels".format(*(n or "?" for n in source.shape))),
    ]
    if len(degrees):
        lines.append(("angles", f"{len(degrees)} from {degrees[0]:.6g}° to {degrees[-1]:.6g}°"))
    lines += [("beam", ", ".join([beam["kind"], *lengths])), *(("note", note) for note in notes)]
    for name, line in [*lines, ("warning", unreadable)]:
        report(f"{name:9} {line}")
    return 0


def run(given: dict[str, Any]) -> int:
    """Reads only the middle rows, however large the file."""
    path, options = as_path(given["input"]), take(given, INSPECTING)
    if "plot" in options:
        check_figure_path(as_path(options["plot"]), "overwrite" in options)
    try:
        source = OpenScan(path, take(given, LOADING))
    except Unreadable as unreadable:
        return _describe(unreadable, "json" in options)
    geometry, scan = source.geometry(), source.read_middle()
    shape = options.get("image_shape")
    model = Model(
        image_shape=shape and shape[-scan.geometry.ndim :],
        voxel_size=options.get("voxel_size"),
        weight=0,
    ).settled(scan)
    assert model.voxel_size is not None
    depth = grid_for(geometry, model.voxel_size, shape)[0] if geometry.ndim == 3 else source.slices
    grid, solid = (depth, *model.grid[-2:]), geometry.ndim == 3 or "tv_3d" in options
    needed = memory_needed(
        geometry, grid if solid else grid[1:], 1 if solid else depth, scan.weights is not None
    )
    degrees = np.rad2deg(geometry.angles)
    facts: dict[str, Any] = {
        "format": source.source.format,
        "shape": dict(zip(("views", "rows", "bins"), source.data.shape, strict=True)),
        "values": source.fields.values,
        "flats": source.fields.flats.shape[0] if source.fields.flats else 0,
        "darks": source.fields.darks.shape[0] if source.fields.darks else 0,
        "angles": {"first": degrees[0], "last": degrees[-1], "count": len(degrees)},
        "geometry": repr(geometry),
        "beam": _beam(source.options, source.data.shape[1]),
        "center": source.center,
        "grid": grid,
        "voxel_size": model.voxel_size,
        "unit": scan.unit,
        "memory": needed,
        "notes": scan.notes,
        "warnings": signs_of(scan),
    }
    if "plot" in options:
        save_figure(scan_figure(scan, path.name), as_path(options["plot"]), "overwrite" in options)
    if "json" in options:
        report(json.dumps(plain(facts)))
        return 0
    free = free_memory()
    lines = {
        "format": facts["format"],
        "data": "{views} views of {rows} × {bins} pixels; {values}, {flats} flats, {darks} darks".format(
            **facts["shape"], **facts
        ),
        "angles": f"{len(degrees)} from {degrees[0]:.6g}° to {degrees[-1]:.6g}°",
        "geometry": facts["geometry"],
        "centre": f"bin {source.center:g}",
        "grid": f"{' × '.join(map(str, grid))} voxels of {model.voxel_size:.4g} {scan.unit or 'pixel'}",
        "memory": f"about {size_text(needed)} of {size_text(free)} free"
        + ("; it will be solved in slabs on disk" if solid else "; use the batch command")
        * (needed > free),
    }
    remarks = [("note", note) for note in scan.notes if not as_note(note).warns]
    remarks += [("warning", entry["message"]) for entry in facts["warnings"]]
    for name, line in [*lines.items(), *remarks]:
        report(f"{name:9} {line}")
    return 0
