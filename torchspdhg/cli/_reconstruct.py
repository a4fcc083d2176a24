"""`torchspdhg reconstruct`."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchspdhg.base.files import as_path, check_output, refuse_clashes, remove
from torchspdhg.base.locks import beside, held_beside
from torchspdhg.cli._main import INTERRUPTED
from torchspdhg.cli._messages import progress, say
from torchspdhg.cli._outputs import (
    check_outputs,
    conclude,
    draw,
    facts_of,
    is_unchanged,
    named_inputs,
    outputs_of,
    remember,
    say_notes,
)
from torchspdhg.cli._parser import SPLITTING, take
from torchspdhg.ct import Rows, Scan
from torchspdhg.ct.plan import Begun, Layout, Plan, solve_whole
from torchspdhg.ct.slabs import is_work_folder
from torchspdhg.errors import InputError
from torchspdhg.io import (
    OpenScan,
    may_fit_whole,
    request_for,
    rows_of,
    save,
    solve_to_file,
    with_arrays,
    with_config,
)
from torchspdhg.monitors import Change
from torchspdhg.options import LOADING, SOLVING, UNCORRECTED, loading_of
from torchspdhg.solver import Result
from torchspdhg.storage import Checkpoint


def run(given: dict[str, Any]) -> int:
    """Read, plan, solve and write. Nothing is changed before the output and the checkpoint are ours alone."""
    options = with_config(take(given, LOADING | SOLVING), LOADING | SOLVING) | take(
        given, SPLITTING
    )
    output = as_path(given["output"])
    checkpoint = as_path(given["checkpoint"] or f"{output}.checkpoint")
    checkpoint = checkpoint.resolve() if checkpoint.is_symlink() else checkpoint
    written = outputs_of(given) | {"--checkpoint": checkpoint}
    refuse_clashes(written, named_inputs(given, options))
    if given["resume"] and not checkpoint.exists():
        raise InputError(f"there is no checkpoint {checkpoint} to resume")
    record = beside(checkpoint, ".outputs")
    if given["resume"] and not given["overwrite"]:
        # The run's own files are there to be replaced. A checkpoint that is named after the output
        # vouches for it.
        vouched = [] if given["checkpoint"] else [output]
        given["overwrite"] = is_unchanged(record, outputs_of(given).values(), vouched)
    check_outputs(given)
    if not checkpoint.is_dir():
        check_output(checkpoint, overwrite=True)

    with (
        held_beside(output, f"run is writing to {output}"),
        held_beside(checkpoint, f"run is working in {checkpoint}"),
        _removed_afterwards(beside(checkpoint, ".rows")) as copies,
    ):
        _check_checkpoint(checkpoint, given)
        begun = Begun.at(checkpoint) if given["resume"] else None
        loading = loading_of(options) | (UNCORRECTED if begun and begun.uncorrected else {})
        may_be_large = any(name in options for name in SPLITTING)
        source = OpenScan(as_path(given["input"]), loading, copies=copies if may_be_large else None)
        refuse_clashes(written, source.files)
        plan, rows = _planned(source, with_arrays(options), begun)
        if not given["resume"]:
            remove(checkpoint)
        status = _solve(plan, rows, source, checkpoint, given)
        remove(record)
        if status != INTERRUPTED and not given["checkpoint"]:
            remove(checkpoint)
        elif checkpoint.exists():
            remember(record, outputs_of(given).values())
    if status == INTERRUPTED:
        say(f"interrupted: {output} holds the image so far; continue with --resume")
    return status


@contextlib.contextmanager
def _removed_afterwards(path: Path) -> Iterator[Path]:
    try:
        yield path
    finally:
        remove(path)


def _check_checkpoint(checkpoint: Path, given: dict[str, Any]) -> None:
    """`--overwrite` gives up an unfinished run, and nothing else that has its name."""
    if not checkpoint.exists():
        return
    if checkpoint.is_dir() and not is_work_folder(checkpoint):
        raise InputError(f"{checkpoint} is a folder of other things; give --checkpoint a new name")
    if given["resume"]:
        return
    if not checkpoint.is_dir() and not Checkpoint.is_one(checkpoint):
        raise InputError(f"{checkpoint} exists and is no checkpoint; give --checkpoint a new name")
    if not given["overwrite"] and (checkpoint.is_file() or any(checkpoint.iterdir())):
        raise InputError(f"{checkpoint} holds an unfinished run; pass --resume or --overwrite")


def _planned(source: OpenScan, options: dict[str, Any], begun: Begun | None) -> tuple[Plan, Rows]:
    """A scan that may fit is read once, whole, and planned in memory. Any other is planned from a few rows."""
    request = request_for(source, options, begun)
    fits = may_fit_whole(source, request)
    from_file = rows_of(source, options)
    rows = Rows.of(from_file.whole()) if fits else from_file
    plan = request.plan(rows)
    plan.warn()
    if plan.layout is Layout.SLABS:
        return plan.read_from(from_file), from_file
    plan.require_room()
    return plan, rows


def _solve(
    plan: Plan, rows: Rows, source: OpenScan, checkpoint: Path, given: dict[str, Any]
) -> int:
    output, overwrite, in_slabs = (
        as_path(given["output"]),
        given["overwrite"],
        plan.layout is Layout.SLABS,
    )
    scan: Scan = rows.central() if in_slabs else rows.whole()
    say_notes([*scan.notes, *plan.notes], given)
    check_output(
        output, overwrite, 4 * plan.footprint.items * math.prod(plan.model.image_shape or ())
    )
    result: Result
    with progress(bool(given["quiet"])) as callback:
        if in_slabs:
            result, middle = solve_to_file(plan, rows, checkpoint, output, overwrite, callback)
        else:
            result = solve_whole(
                plan, scan, [Change()] if given["plot"] else [], callback, checkpoint
            )
    if not in_slabs:
        save(result, output, overwrite=overwrite)
        draw(scan, result, source.path.name, given)
    elif given["plot"]:
        shown = replace(result, image=torch.from_numpy(middle))
        draw(rows.middle_slice() or scan, shown, source.path.name, given)
    return conclude(result, given, facts_of(result, source.find_center()))
