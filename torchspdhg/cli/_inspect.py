"""`torchspdhg inspect`."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchspdhg.base.files import as_path, refuse_clashes, size_text
from torchspdhg.base.notes import as_note
from torchspdhg.base.plain import plain
from torchspdhg.cli._messages import report, say
from torchspdhg.cli._outputs import named_inputs, outputs_of
from torchspdhg.cli._parser import REPORTING, SPLITTING, take
from torchspdhg.ct import signs_of
from torchspdhg.ct.plan import Layout, Plan
from torchspdhg.io import (
    OpenScan,
    Unreadable,
    in_radians,
    request_for,
    rows_of,
    with_arrays,
    with_config,
)
from torchspdhg.options import LOADING, SOLVING, loading_of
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


def _layout_of(plan: Plan) -> str:
    summary = plan.summary()
    if plan.layout is Layout.SLABS:
        return f"one volume in {summary['slabs']} slabs, with up to {size_text(summary['disk'])} of disk"
    if plan.layout is Layout.WHOLE:
        return "one problem, solved whole"
    too_many = "; use the batch command" if summary["memory"] > plan.budget else ""
    return f"{plan.footprint.items} slices, each a problem of its own{too_many}"


def run(given: dict[str, Any]) -> int:
    """Reads only a dozen rows, however large the file."""
    path, options = as_path(given["input"]), take(given, REPORTING)
    solving = with_config(take(given, LOADING | SOLVING), LOADING | SOLVING) | take(
        given, SPLITTING
    )
    if "plot" in options:
        check_figure_path(as_path(options["plot"]), "overwrite" in options)
    try:
        source = OpenScan(path, loading_of(solving))
    except Unreadable as unreadable:
        return _describe(unreadable, "json" in options)
    refuse_clashes(outputs_of(given), [*source.files, *named_inputs(given, solving)])
    solving = with_arrays(solving)
    rows = rows_of(source, solving)
    plan = request_for(source, solving).plan(rows)
    plan.warn()
    geometry, scan, model, summary = (
        source.geometry(),
        source.read_middle(),
        plan.model,
        plan.summary(),
    )
    grid, needed = (plan.footprint.items, *model.grid)[-3:], summary["memory"]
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
        "center": source.find_center(),
        "grid": grid,
        "voxel_size": model.voxel_size,
        "unit": scan.unit,
        "memory": needed,
        "plan": summary,
        "notes": [*scan.notes, *plan.notes],
        "warnings": signs_of(scan),
    }
    if "plot" in options:
        save_figure(scan_figure(scan, path.name), as_path(options["plot"]), "overwrite" in options)
    if "json" in options:
        report(json.dumps(plain(facts)))
        return 0
    lines = {
        "format": facts["format"],
        "data": "{views} views of {rows} × {bins} pixels; {values}, {flats} flats, {darks} darks".format(
            **facts["shape"], **facts
        ),
        "angles": f"{len(degrees)} from {degrees[0]:.6g}° to {degrees[-1]:.6g}°",
        "geometry": facts["geometry"],
        "centre": f"bin {source.find_center():g}",
        "grid": f"{' × '.join(map(str, grid))} voxels of {model.voxel_size:.4g} {scan.unit or 'pixel'}",
        "model": "{fit} fit, {prior} prior of weight {tv:g}, {subsets} subsets".format(**summary),
        "memory": f"about {size_text(needed)} to solve at once; the budget is {size_text(plan.budget)}",
        "plan": f"on {', '.join(summary['devices'])}: {_layout_of(plan)}",
    }
    remarks: list[tuple[str, str]] = [
        ("note", note)
        for note in map(as_note, facts["notes"])
        if not note.warns and note.kind != "unused"
    ]
    remarks += [("warning", "{message} [{kind}]".format(**entry)) for entry in facts["warnings"]]
    for name, line in [*lines.items(), *remarks]:
        report(f"{name:9} {line}")
    return 0
