"""What a command that solves leaves behind: its files, its figure and its summary."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from torchspdhg.base.files import as_path, check_output, write_json
from torchspdhg.base.notes import as_note
from torchspdhg.base.plain import plain
from torchspdhg.cli._main import INTERRUPTED
from torchspdhg.cli._messages import report, say
from torchspdhg.ct import Scan
from torchspdhg.io import ARRAY_OPTIONS, suffix_of
from torchspdhg.solver import Result


def outputs_of(given: Mapping[str, Any]) -> dict[str, Path]:
    """The files that the command will write, by their flags."""
    return {f"--{name}": as_path(given[name]) for name in ("output", "plot") if given.get(name)}


def named_inputs(given: Mapping[str, Any], options: Mapping[str, Any]) -> list[Path]:
    """The files that options name, beside those of the scan itself."""
    names = [given.get("config"), *(options.get(name) for name in ARRAY_OPTIONS)]
    return [as_path(name) for name in names if isinstance(name, str)]


def check_outputs(given: Mapping[str, Any]) -> None:
    """Refuse before the long work what could not be written after it."""
    if given["output"]:
        suffix_of(output := as_path(given["output"]))
        check_output(output, bool(given["overwrite"]))
    if given["plot"]:
        from torchspdhg.report import check_figure_path

        check_figure_path(as_path(given["plot"]), bool(given["overwrite"]))


def _stamps(paths: Iterable[Path]) -> dict[str, int]:
    return {str(path.resolve()): path.stat().st_mtime_ns for path in paths if path.exists()}


def remember(record: Path, outputs: Iterable[Path]) -> None:
    """Note in a file which outputs this run wrote."""
    write_json(record, _stamps(outputs))


def is_unchanged(record: Path, outputs: Iterable[Path], vouched: list[Path]) -> bool:
    """Whether every output that exists, but for those `vouched` for, is still as that run wrote it."""
    stamps = _stamps(path for path in outputs if path not in vouched)
    try:
        return not stamps or stamps.items() <= json.loads(record.read_bytes()).items()
    except (OSError, ValueError, AttributeError):
        return False


def say_notes(notes: Iterable[str], given: Mapping[str, Any]) -> None:
    """Print the notes that are not given as warnings."""
    for note in () if given["quiet"] else map(as_note, notes):
        if not note.warns and note.kind != "unused":
            say(f"note: {note}")


def draw(scan: Scan, result: Result, title: str, given: Mapping[str, Any]) -> None:
    """Write the figure, if one was asked for."""
    if given["plot"]:
        from torchspdhg.report import reconstruction_figure, save_figure

        figure = reconstruction_figure(scan, result, title)
        save_figure(figure, as_path(given["plot"]), bool(given["overwrite"]))


def facts_of(result: Result, center: float) -> dict[str, Any]:
    """What a reconstruction adds to the summary."""
    recorded = {name: result.settings[name] for name in ("notes", "shifts", "plan")}
    return {"center": center, "voxel_size": result.voxel_size, "unit": result.unit} | recorded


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
