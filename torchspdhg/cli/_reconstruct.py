"""`torchspdhg reconstruct`."""

import json
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchspdhg.arrays.devices import free_memory
from torchspdhg.base.files import as_path, check_output, remove
from torchspdhg.base.locks import held
from torchspdhg.base.notes import as_note
from torchspdhg.base.plain import plain
from torchspdhg.cli._main import INTERRUPTED
from torchspdhg.cli._messages import progress, report, say
from torchspdhg.cli._parser import SPLITTING, take
from torchspdhg.ct import Model, Scan, checkpointing, grid_for, memory_needed, reconstruct
from torchspdhg.ct.pieces import Pieces, is_work_folder
from torchspdhg.errors import InputError
from torchspdhg.io import OpenScan, Streamed, save, suffix_of, with_arrays, with_config
from torchspdhg.kernels.devices import choose_device
from torchspdhg.monitors import Change
from torchspdhg.options import LOADING, SOLVING, loading_of
from torchspdhg.solver import Result, outline_of

_MOST_PADDING = 9  # the most by which padding multiplies a volume


def run(given: dict[str, Any]) -> int:
    """Read, solve and write."""
    options = with_config(take(given, LOADING | SOLVING), LOADING | SOLVING)
    path, output = as_path(given["input"]), as_path(given["output"])
    checkpoint = as_path(given["checkpoint"] or f"{output}.checkpoint")
    if given["resume"] and not checkpoint.exists():
        raise InputError(f"there is no checkpoint {checkpoint} to resume")
    if given["resume"] and checkpoint.is_file() and outline_of(checkpoint).version == 1:
        options["no_mend"] = True  # as the run began
    # The files of an interrupted run are there to be replaced.
    given["overwrite"] = bool(given["overwrite"] or (given["resume"] and not given["checkpoint"]))
    solving = _checked({name: options[name] for name in options if name in SOLVING}, given)
    copies = checkpoint.with_name(f".{checkpoint.name}.rows")
    try:
        source = OpenScan(
            path, loading_of(options), copies=copies if _may_be_large(given) else None
        )
        _make_room(source, given, checkpoint)
        if (large := _streamed(source, solving, take(given, SPLITTING), checkpoint)) is not None:
            status = _solve_streamed(*large, source, checkpoint, given)
        else:
            if given["checkpoint"] or given["resume"]:
                solving |= {"checkpoint": checkpoint, "resume": bool(given["resume"])}
            rescue = None if "checkpoint" in solving else checkpoint
            status = solve_and_write(
                lambda: (source.read(), source.center), path.name, solving, given, rescue
            )
    finally:
        remove(copies)
    if status == INTERRUPTED:
        say(f"interrupted: {output} holds the image so far; continue with --resume")
    elif not given["checkpoint"]:
        remove(checkpoint)
    return status


def _may_be_large(given: dict[str, Any]) -> bool:
    return any(given[name] for name in SPLITTING)


def _make_room(source: OpenScan, given: dict[str, Any], checkpoint: Path) -> None:
    """Refuse to write over the input, or over an unfinished run."""
    outputs = (as_path(given[name]) for name in ("output", "plot") if given[name])
    for written in filter(Path.exists, (*outputs, checkpoint)):
        if any(written.samefile(file) for file in source.files):
            raise InputError(f"{written} is part of the input; write to another file")
    if checkpoint.is_dir() and not is_work_folder(checkpoint):
        raise InputError(f"{checkpoint} is a folder of other things; give --checkpoint a new name")
    if checkpoint.exists() and not given["resume"]:
        if not given["overwrite"]:
            raise InputError(f"{checkpoint} holds an unfinished run; pass --resume or --overwrite")
        with (
            held(checkpoint, f"run is working in {checkpoint}")
            if checkpoint.is_dir()
            else nullcontext()
        ):
            remove(checkpoint)


def _streamed(
    source: OpenScan, options: dict[str, Any], splitting: dict[str, Any], checkpoint: Path
) -> tuple[Streamed, Pieces] | None:
    """The run in slabs, if it is asked for or begun, or if the volume does not fit."""
    if "devices" in splitting and options["device"] != "auto":
        raise InputError("give either --device or --devices, not both")
    geometry = source.geometry()
    device = choose_device(options["device"])
    model = Model.from_options(options)
    budget = splitting.get("memory", free_memory(device))
    forced = "devices" in splitting or checkpoint.is_dir()
    shape = grid_for(geometry, model.voxel_size or geometry.voxel_size, model.image_shape)
    rough = memory_needed(geometry, (source.slices, *shape)[-3:], 1, True)
    if geometry.ndim == 2 and not (model.tv_3d or len(shape) == 3):
        if forced or rough > splitting.get("memory", math.inf):
            raise InputError(
                "these slices are problems of their own: use the batch command, or add --tv-3d"
            )
        return None
    if checkpoint.is_file() or (not forced and _MOST_PADDING * rough < budget):
        return None
    streamed = Streamed(source, options)
    if not forced and streamed.memory(device) <= budget:
        return None
    return streamed, streamed.pieces(splitting.get("devices", [device]), splitting.get("memory"))


def _solve_streamed(
    streamed: Streamed, pieces: Pieces, source: OpenScan, checkpoint: Path, given: dict[str, Any]
) -> int:
    _say_notes(streamed.sample, given)
    with progress(bool(given["quiet"])) as callback:
        result, middle = streamed.solve(
            pieces, checkpoint, as_path(given["output"]), given["overwrite"], callback
        )
    scan = streamed.rows.middle() or streamed.sample
    shown = replace(result, image=torch.from_numpy(middle))
    _plot(scan, shown, source.path.name, given)
    return conclude(result, given, _facts(streamed.sample, source.center, result))


def _checked(options: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The options with their arrays. All that can be refused is refused before the long work."""
    options = {"device": "auto"} | with_arrays(options)
    choose_device(options["device"])
    if given["output"]:
        suffix_of(output := as_path(given["output"]))
        check_output(output, bool(given["overwrite"]))
    if given["plot"]:
        from torchspdhg.report import check_figure_path

        check_figure_path(as_path(given["plot"]), bool(given["overwrite"]))
    return options


def _say_notes(scan: Scan, given: dict[str, Any]) -> None:
    for note in () if given["quiet"] else scan.notes:
        if not as_note(note).warns:  # the run ends with those
            say(f"note: {note}")


def _plot(scan: Scan, result: Result, title: str, given: dict[str, Any]) -> None:
    if given["plot"]:
        from torchspdhg.report import reconstruction_figure, save_figure

        save_figure(
            reconstruction_figure(scan, result, title),
            as_path(given["plot"]),
            bool(given["overwrite"]),
        )


def _facts(scan: Scan, center: float, result: Result) -> dict[str, Any]:
    return {
        "center": center,
        "voxel_size": result.voxel_size,
        "unit": result.unit,
        "notes": scan.notes,
        "shifts": result.settings["shifts"],
    }


def solve_and_write(
    read: Callable[[], tuple[Scan, float]],
    title: str,
    options: dict[str, Any],
    given: dict[str, Any],
    rescue: Path | None = None,
) -> int:
    """Solve a scan whole. `rescue` takes checkpoints meanwhile."""
    options, overwrite = _checked(options, given), bool(given["overwrite"])
    output, (scan, center) = given["output"] and as_path(given["output"]), read()
    _say_notes(scan, given)
    if output:
        model = Model.from_options(options).replace(weight=0, smoothing=1).settled(scan)
        slices = scan.sinogram.shape[: -len(model.grid)]
        check_output(output, overwrite, 4 * math.prod((*slices, *model.grid)))
    with progress(bool(given["quiet"])) as callback:
        watch = callback if rescue is None else checkpointing(rescue, callback)
        result = reconstruct(
            scan, monitors=[Change()] if given["plot"] else [], callback=watch, **options
        )
    if output:
        save(result, output, overwrite=overwrite)
    _plot(scan, result, title, given)
    return conclude(result, given, _facts(scan, center, result))


def conclude(result: Result, given: dict[str, Any], extra: dict[str, Any]) -> int:
    """Print the outcome, and return the exit status."""
    summary = {
        name: getattr(result, name)
        for name in (
            "epochs",
            "converged",
            "ended",
            "certified",
            "backend",
            "seconds",
            "objective",
            "misfit",
            "warnings",
        )
    }
    summary |= {
        "gap": result.gap.max(),
        "shape": result.image.shape,
        "output": given["output"],
    } | extra
    summary |= {name: result.settings[name] for name in ("tv", "subsets")}
    if given["json"]:
        report(json.dumps(plain(summary)))
    else:
        weights = summary["tv"] if isinstance(summary["tv"], list) else [summary["tv"]]
        report(
            f"{str(result).removeprefix('Result(')[:-1]}, tv {', '.join(f'{weight:.6g}' for weight in weights)}"
        )
        for name in ("output", "plot"):
            if given.get(name):
                report(f"wrote {given[name]}")
    return {"callback": INTERRUPTED, "diverged": 1}.get(result.ended, 0)
