"""The commands and their flags. Values stay text here; `options.parsers` parses them."""

import argparse
from collections.abc import Mapping
from typing import Any, NoReturn

from torchspdhg.base.version import VERSION
from torchspdhg.errors import InputError
from torchspdhg.options import LOADING, SOLVING, Option
from torchspdhg.options import parsers as parse


def _some(*names: str) -> dict[str, Option]:
    return {name: SOLVING[name] for name in names}


_MODELLING = ("fit", "prior", "bounds", "support", "background", "attenuation")
_OVERWRITE = {"overwrite": Option(parse.switch, None, "replace existing files")}
_QUIET = {"quiet": Option(parse.switch, None, "show no progress or notes")}
_JSON = {"json": Option(parse.switch, None, "print one JSON object")}
_PLOT = {"plot": Option(parse.text, "FILE.png", "draw a figure")}
REPORTING = _PLOT | _JSON | _OVERWRITE | _QUIET
RESUMING = {
    "checkpoint": Option(
        parse.text,
        "FILE",
        "where to keep the run's state (default: beside the output, until it ends)",
    ),
    "resume": Option(parse.switch, None, "continue an interrupted run"),
}
SPLITTING = {
    "memory": Option(
        parse.byte_count,
        "SIZE",
        "each device's budget, such as 8GB; a larger volume is solved in slabs on disk",
    ),
    "devices": Option(
        parse.devices, "DEVICE,…", "share one volume among these, such as cuda:0,cuda:1"
    ),
}
JOINING = {
    "rank": Option(parse.index, "N", "the place of a device named remote in --devices, from 0")
} | _some("device")
PHANTOM = {
    "size": Option(parse.side, "N", "the phantom's side (default: 256)"),
    "views": Option(parse.side, "N", "its views over 180° (default: 90)"),
    "noise": Option(
        parse.at_least_zero, "LEVEL", "its noise, relative to the sinogram's peak (default: 0.02)"
    ),
}
DEBLURRING = (
    {
        "gaussian": Option(
            parse.above_zero, "SIGMA", "the blur is a Gaussian of this deviation in pixels"
        ),
        "kernel": Option(
            parse.text, "FILE", "the blur is this picture or .npy array, scaled to sum to 1"
        ),
        "edges": Option(
            parse.one_of("reflect", "zero", "periodic"),
            "KIND",
            "reflect (default), zero or periodic",
        ),
        "epochs": Option(parse.index, "N", "the most epochs to run (default: 2000)"),
    }
    | _some("tv", "smoothing", "tol", "device")
    | _JSON
    | _OVERWRITE
    | _QUIET
)
SWEEPING = (
    {
        "subsets": Option(parse.listed(parse.count), "N,…", "subset counts (default: 1,10,30)"),
        "sampling": Option(
            parse.listed(parse.sampling),
            "NAME,…",
            "samplings, such as pdhg or balanced:0.2, or chances as P1/P2/… (default: joint)",
        ),
        "partition": Option(
            parse.listed(parse.text), "NAME,…", "interleaved (default), contiguous or random"
        ),
        "steps": Option(parse.listed(parse.text), "NAME,…", "step rules (default: auto)"),
        "tv": Option(parse.listed(SOLVING["tv"].parse), "WEIGHT,…", "TV weights (default: auto)"),
        "seeds": Option(parse.listed(parse.index), "N,…", "the seeds to run (default: 0,1,2)"),
        "epochs": Option(parse.count, "N", "epochs of each run (default: 40)"),
        "target": Option(
            parse.above_zero, "DISTANCE", "rank by the time to this distance (default: 0.01)"
        ),
        "reference_tol": Option(
            parse.above_zero, "GAP", "certified gap of the reference (default: 1e-4)"
        ),
    }
    | _some("image_shape", "voxel_size", "device", *_MODELLING)
    | _QUIET
)
TUNING = (
    {
        "tv": Option(
            parse.listed(SOLVING["tv"].parse),
            "WEIGHT,…",
            "weights (default: five around the validated one)",
        ),
        "priors": Option(parse.listed(SOLVING["prior"].parse), "NAME,…", "compare these priors"),
        "centers": Option(parse.listed(parse.number), "BIN,…", "compare these bins for the axis"),
    }
    | _some("image_shape", "voxel_size", "device", *_MODELLING)
    | _JSON
    | _OVERWRITE
    | _QUIET
)
BATCHING = (
    {
        "format": Option(parse.text, "SUFFIX", "tif (default), h5, zarr, npy, nii, nii.gz or mrc"),
        "memory": Option(
            parse.byte_count,
            "SIZE",
            "each worker's budget, such as 8GB (default: from the free memory)",
        ),
        "workers": Option(parse.count, "N", "local workers (default: one per GPU, or per core)"),
        "threads": Option(parse.count, "N", "threads of each local worker (default: 1)"),
        "scheduler": Option(
            parse.text, "ADDRESS", "use this Dask scheduler instead of a local cluster"
        ),
    }
    | _OVERWRITE
    | _QUIET
)
DOCTORING = (
    _some("device")
    | {"report": Option(parse.text, "FILE", "also write all that was found, to send to us")}
    | _JSON
    | _OVERWRITE
)

_FILE = "a .tif, .npy, .h5, .nii, .nii.gz, .mrc or .zarr name"
_SCAN = "a scan's file or folder"
# name: summary, the input's help and count, the output's help and whether it is required, flags
_COMMANDS: dict[str, tuple[str, Any, Any, dict[str, Mapping[str, Option]]]] = {
    "reconstruct": (
        "reconstruct a scan",
        (_SCAN, None),
        (_FILE, True),
        {
            "reading": LOADING,
            "solving": SOLVING,
            "large volumes": SPLITTING,
            "output": REPORTING | RESUMING,
        },
    ),
    "demo": (
        "reconstruct a built-in phantom",
        None,
        (_FILE, False),
        {"phantom": PHANTOM, "solving": SOLVING, "output": REPORTING},
    ),
    "inspect": (
        "say what a file holds, and what a run will need",
        (_SCAN, None),
        None,
        {
            "reading": LOADING,
            "solving": SOLVING,
            "large volumes": SPLITTING,
            "output": _PLOT | _JSON | _OVERWRITE,
        },
    ),
    "batch": (
        "reconstruct many scans, or one larger than memory",
        ("files, folders, patterns or a TOML job file", "+"),
        ("a folder", True),
        {"batch": BATCHING, "reading": LOADING, "solving": SOLVING},
    ),
    "sweep": (
        "compare subset counts, samplings, step rules and weights",
        (f"{_SCAN}; without one, a phantom", "?"),
        ("a folder", True),
        {"grid": SWEEPING, "phantom": PHANTOM, "reading": LOADING},
    ),
    "tune": (
        "show one slice at several weights, priors or centres, and recommend one",
        (_SCAN, None),
        ("a folder", True),
        {"choices": TUNING, "reading": LOADING},
    ),
    "deblur": (
        "deblur a grey or colour picture",
        ("a picture", None),
        ("a .png, .tif or .jpg name", True),
        {"deblurring": DEBLURRING},
    ),
    "join": (
        "take a share of a volume that another machine has begun",
        ("the run's checkpoint folder, on a shared disk", None),
        None,
        {"joining": JOINING},
    ),
    "doctor": ("check and time the kernels on this machine", None, None, {"checks": DOCTORING}),
}


_USUAL = "what most runs need", ("angles", "center", "rows", "tv", "plot")
_TOPICS = {
    "reading": {
        "geometry": "center_row pixel_size unit source_to_axis source_to_detector curved tilt pitch calibrate",
        "corrections": "air outliers rings beam_hardening weighted keep_zeros paganin energy propagation align",
        "automatic corrections": "no_mend drop_views drop_flats drop_darks sense axis_tilt",
    },
    "solving": {"method": "subsets partition sampling steps epochs tol seed device backend"},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _usual_first(groups: Mapping[str, Mapping[str, Option]]) -> dict[str, Mapping[str, Option]]:
    """A command that reads scans begins with the usual flags, and has its long groups split by topic."""
    every = {name: option for options in groups.values() for name, option in options.items()}
    if "reading" not in groups:
        return dict(groups)
    arranged: dict[str, dict[str, Option]] = {
        _USUAL[0]: {n: every[n] for n in _USUAL[1] if n in every}
    }
    for title, options in groups.items():
        for name in (name for name in options if name not in _USUAL[1]):
            topic = next(
                (own for own, names in _TOPICS.get(title, {}).items() if name in names.split()),
                title,
            )
            arranged.setdefault(topic, {})[name] = options[name]
    return dict(arranged)


def build_parser() -> argparse.ArgumentParser:
    """Flags cannot be abbreviated, so that a new one never breaks a script."""
    parser = _Parser(
        prog="torchspdhg", description="Image reconstruction with SPDHG.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"torchspdhg {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, source, output, groups) in _COMMANDS.items():
        usage = f"%(prog)s{' INPUT' * bool(source)}{' -o OUTPUT' * bool(output)} [options]"
        command = commands.add_parser(
            name, help=summary, description=summary, usage=usage, allow_abbrev=False
        )
        if source:
            command.add_argument("input", metavar="INPUT", help=source[0], nargs=source[1])
        if output:
            command.add_argument("-o", "--output", help=output[0], required=output[1])
        for title, options in _usual_first(groups).items():
            group = command.add_argument_group(title)
            for option, (_, metavar, meaning) in options.items():
                form: dict[str, Any] = (
                    {"metavar": metavar} if metavar else {"action": "store_true", "default": None}
                )
                group.add_argument(f"--{option.replace('_', '-')}", help=meaning, **form)
    return parser


def take(given: Mapping[str, Any], options: Mapping[str, Option]) -> dict[str, Any]:
    """The parsed values of those of `options` that were given."""
    return parse.parsed({name: given.get(name) for name in options}, options)
