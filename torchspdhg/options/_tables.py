"""The options of reading a scan, and those of solving it."""

from collections.abc import Mapping
from typing import Any

from torchspdhg.errors import InputError
from torchspdhg.options.parsers import (
    Option,
    above_zero,
    as_given,
    at_least_zero,
    axes,
    bounds,
    count,
    grid,
    index,
    indices,
    number,
    number_or_file,
    one_of,
    or_auto,
    sampling,
    side,
    small_angle,
    span,
    subset_count,
    switch,
    text,
    width,
)

LOADING = {
    "config": Option(text, "FILE.toml", "a TOML file of any of these options; flags win over it"),
    "angles": Option(
        as_given,
        "SPEC",
        "a text file, START:STOP (end excluded) or START..STOP (end included), by default in degrees",
    ),
    "angle_unit": Option(
        one_of("degrees", "radians"),
        "UNIT",
        "degrees or radians, for a range, a list or a file of angles",
    ),
    "center": Option(or_auto(number), "BIN", "0-based bin of the rotation axis, or auto"),
    "center_row": Option(number, "ROW", "0-based row of the central ray (cone beam, laminography)"),
    "pixel_size": Option(above_zero, "LENGTH", "detector pixel size"),
    "unit": Option(
        one_of("m", "cm", "mm", "um", "nm"), "UNIT", "unit of all lengths: m, cm, mm, um or nm"
    ),
    "source_to_axis": Option(above_zero, "LENGTH", "makes the beam a fan or a cone"),
    "source_to_detector": Option(above_zero, "LENGTH", "measured from the source"),
    "curved": Option(switch, None, "the fan beam's detector is an arc about the source"),
    "tilt": Option(number, "DEGREES", "a cone beam's panel turn, or else the laminography angle"),
    "pitch": Option(number, "LENGTH", "a helical cone beam's rise per turn"),
    "dataset": Option(text, "NAME", "the HDF5 path, variable, NeXus entry or TIFF prefix to read"),
    "flats": Option(
        text, "WHERE", "flat fields: a file, folder or pattern, or a dataset in the input"
    ),
    "darks": Option(text, "WHERE", "dark fields, likewise"),
    "axes": Option(axes, "ORDER", "the array's axes, such as views,rows,bins or bins,views"),
    "values": Option(one_of("counts", "line-integrals"), "KIND", "counts or line-integrals"),
    "rows": Option(span, "START:STOP", "read only these detector rows"),
    "columns": Option(span, "START:STOP", "keep only these detector columns"),
    "view_step": Option(count, "N", "use every Nth view"),
    "bin": Option(side, "N", "average N×N detector pixels"),
    "air": Option(
        or_auto(width),
        "N",
        "the outer N columns see air: undo drift and offsets; "
        "auto finds the air or a flicker; 0 leaves the level",
    ),
    "outliers": Option(switch, None, "replace bright and dark spots"),
    "rings": Option(switch, None, "suppress rings"),
    "beam_hardening": Option(
        or_auto(number), "C", "replace p by p + C·p², or auto for the flattest material"
    ),
    "weighted": Option(switch, None, "weight each ray by its counts"),
    "keep_zeros": Option(switch, None, "add half a count to each ray, so that none is masked"),
    "paganin": Option(above_zero, "DELTA_OVER_BETA", "retrieve the phase of one material"),
    "energy": Option(above_zero, "KEV", "the beam's energy, for --paganin"),
    "propagation": Option(above_zero, "LENGTH", "from the sample to the detector, for --paganin"),
    "no_mend": Option(switch, None, "mend nothing unasked; only warn"),
    "drop_views": Option(
        indices, "LIST", "views to leave out, such as 3,40:46, or none (default: the lost ones)"
    ),
    "drop_flats": Option(indices, "LIST", "flats to leave out, likewise (default: the stray ones)"),
    "drop_darks": Option(indices, "LIST", "darks to leave out, likewise"),
    "sense": Option(
        one_of("same", "reversed"),
        "WAY",
        "the stage turned as the angles say (same), or the other way (reversed)",
    ),
    "axis_tilt": Option(
        small_angle, "DEGREES", "the axis leans towards higher bins in higher rows; 0 leaves it"
    ),
    "calibrate": Option(
        switch, None, "find the geometry from the data; given values are first guesses"
    ),
    "align": Option(switch, None, "find and undo a shift of each view"),
}

SOLVING = {
    "image_shape": Option(grid, "N|HxW|ZxHxW", "the grid (default: what the detector covers)"),
    "voxel_size": Option(above_zero, "LENGTH", "default: the pixel size at the axis"),
    "tv": Option(
        or_auto(at_least_zero, "validate"),
        "WEIGHT",
        "the prior's weight: a number, auto (default) or validate; more is smoother",
    ),
    "fit": Option(
        one_of("least-squares", "huber", "l1", "poisson", "transmission"),
        "NAME",
        "least-squares (default), huber, l1, poisson (emission counts) or transmission",
    ),
    "prior": Option(
        one_of("tv", "huber-tv", "tgv", "wavelet", "none"),
        "NAME",
        "tv (default), huber-tv, tgv, wavelet or none",
    ),
    "bounds": Option(bounds, "LOW:HIGH", "the range of the image; either end may be left out"),
    "support": Option(text, "FILE", "a picture or .npy mask; the image is zero where it is"),
    "background": Option(
        number_or_file, "COUNTS", "for poisson: a number, or a .npy array over the rays"
    ),
    "attenuation": Option(
        number_or_file, "FACTORS", "for poisson: each ray's surviving share, likewise"
    ),
    "smoothing": Option(above_zero, "FACTOR", "scales the automatic TV weight (default: 1)"),
    "tv_3d": Option(switch, None, "let TV couple neighbouring slices"),
    "allow_negative": Option(switch, None, "drop the constraint x ≥ 0"),
    "subsets": Option(
        subset_count,
        "N",
        "number of angular subsets (default: from the views)",
    ),
    "partition": Option(text, "NAME", "interleaved (default), contiguous or random"),
    "sampling": Option(
        sampling,
        "NAME",
        "joint (default), pdhg, uniform, importance, adaptive, balanced, shuffled, cyclic, "
        "herman-meyer, balanced:P, joint:K, uniform:K, or P1/P2/…",
    ),
    "steps": Option(
        text, "NAME", "auto (default), scalar, diagonal or paper; NAME:B fixes the balance"
    ),
    "epochs": Option(index, "N", "the most epochs to run (default: 300)"),
    "tol": Option(
        at_least_zero, "GAP", "stop at this relative gap (default: 1e-3); 0 runs every epoch"
    ),
    "seed": Option(index, "N", "seed of the draws (default: 0)"),
    "device": Option(text, "DEVICE", "auto (default), cpu, cuda, cuda:N or mps"),
    "backend": Option(
        one_of("auto", "numba", "triton", "torch"),
        "NAME",
        "kernels: auto (default), numba, triton or torch",
    ),
}

#: The loading options that turn every automatic correction off.
UNCORRECTED = {"no_mend": True}
#: How a fit wants its file read, unless the user says otherwise.
_READ_FOR: dict[str, dict[str, Any]] = {
    "poisson": {"values": "line-integrals", **UNCORRECTED},
    "transmission": {"weighted": True, "keep_zeros": True},
}
#: Corrections that subtract, resample or take a logarithm, after which values are no longer counts.
_FOR_LINE_INTEGRALS = ("air", "align", "axis_tilt", "beam_hardening", "paganin", "rings")


def check_fit(options: Mapping[str, Any]) -> None:
    """Refuse a correction that the `fit` among these options cannot follow."""
    for name in _FOR_LINE_INTEGRALS:
        if options.get("fit") == "poisson" and options.get(name):
            raise InputError(
                f"--{name.replace('_', '-')} corrects line integrals, but --fit poisson needs "
                "emission counts as they were measured; leave one of the two out"
            )


def loading_of(options: Mapping[str, Any]) -> dict[str, Any]:
    """The loading options among those of a run."""
    check_fit(options)
    return _READ_FOR.get(options.get("fit", ""), {}) | {
        name: options[name] for name in options if name in LOADING
    }
