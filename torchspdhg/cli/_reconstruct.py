"""`torchspdhg reconstruct`."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchspdhg.arrays.devices import choose_device
from torchspdhg.base.files import as_path, check_output
from torchspdhg.base.notes import as_note
from torchspdhg.base.plain import plain
from torchspdhg.cli._main import INTERRUPTED
from torchspdhg.cli._messages import progress, report, say
from torchspdhg.cli._parser import take
from torchspdhg.ct import Model, Scan, checkpointing, reconstruct
from torchspdhg.errors import InputError
from torchspdhg.io import OpenScan, save, suffix_of, with_arrays, with_config
from torchspdhg.monitors import Change
from torchspdhg.options import LOADING, SOLVING, loading_of
from torchspdhg.solver import Result, outline_of


def run(given: dict[str, Any]) -> int:
    """Read, solve and write."""
    options = with_config(take(given, LOADING | SOLVING), LOADING | SOLVING)
    path, output = as_path(given["input"]), as_path(given["output"])
    suffix_of(output)
    checkpoint = as_path(given["checkpoint"] or f"{output}.checkpoint")
    if given["resume"] and not checkpoint.exists():
        raise InputError(f"there is no checkpoint {checkpoint} to resume")
    if given["resume"] and outline_of(checkpoint).version == 1:
        options["no_mend"] = True  # as the run began
    # The files of an interrupted run are there to be replaced.
    given["overwrite"] = bool(given["overwrite"] or (given["resume"] and not given["checkpoint"]))

    def read() -> tuple[Scan, float]:
        source = OpenScan(path, loading_of(options))
        for written in filter(Path.exists, (output, checkpoint, Path(given["plot"] or output))):
            if any(written.samefile(file) for file in source.files):
                raise InputError(f"{written} is part of the input; write to another file")
        if checkpoint.exists() and not given["resume"]:
            if not given["overwrite"]:
                raise InputError(
                    f"{checkpoint} holds an unfinished run; pass --resume or --overwrite"
                )
            checkpoint.unlink()
        return source.read(), source.center

    solving = {name: options[name] for name in options if name in SOLVING}
    if given["checkpoint"] or given["resume"]:
        solving |= {"checkpoint": checkpoint, "resume": bool(given["resume"])}
    status = solve_and_write(
        read, path.name, solving, given, None if "checkpoint" in solving else checkpoint
    )
    if status == INTERRUPTED:
        say(f"interrupted: {output} holds the image so far; continue with --resume")
    elif not given["checkpoint"]:
        checkpoint.unlink(missing_ok=True)
    return status


def solve_and_write(
    read: Callable[[], tuple[Scan, float]],
    title: str,
    options: dict[str, Any],
    given: dict[str, Any],
    rescue: Path | None = None,
) -> int:
    """All that can be refused is refused before the long work. `rescue` takes checkpoints meanwhile."""
    output, plot = (given[name] and as_path(given[name]) for name in ("output", "plot"))
    overwrite, options = bool(given["overwrite"]), {"device": "auto"} | with_arrays(options)
    choose_device(options["device"])
    if output:
        suffix_of(output)
        check_output(output, overwrite)
    if plot:
        from torchspdhg import report as figures

        figures.check_figure_path(plot, overwrite)
    scan, center = read()
    for note in () if given["quiet"] else scan.notes:
        if not as_note(note).warns:  # the run ends with those
            say(f"note: {note}")
    if output:
        model = Model.from_options(options).replace(weight=0, smoothing=1).settled(scan)
        slices = scan.sinogram.shape[: -len(model.grid)]
        check_output(output, overwrite, 4 * math.prod((*slices, *model.grid)))
    with progress(bool(given["quiet"])) as callback:
        watch = callback if rescue is None else checkpointing(rescue, callback)
        result = reconstruct(scan, monitors=[Change()] if plot else [], callback=watch, **options)
    if output:
        save(result, output, overwrite=overwrite)
    if plot:
        figures.save_figure(figures.reconstruction_figure(scan, result, title), plot, overwrite)
    return conclude(
        result,
        given,
        {
            "center": center,
            "voxel_size": result.voxel_size,
            "unit": result.unit,
            "notes": scan.notes,
            "shifts": result.settings["shifts"],
        },
    )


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
