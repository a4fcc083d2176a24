"""What the user asked to have corrected, parsed once from the loading options."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

from torchspdhg.ct.corrections._physics import RetrievePhase
from torchspdhg.ct.corrections._steps import Step, checked_steps
from torchspdhg.errors import InputError

_AS_GIVEN = (
    *("drop_views", "drop_flats", "drop_darks", "air", "sense", "axis_tilt"),
    *("align", "outliers", "rings", "beam_hardening"),
)


@dataclass(frozen=True)
class Request:
    """The corrections that were asked for. A field that is `None` is left to the data.

    Attributes:
        automatic: Whether faults that the data prove are corrected unasked.
        center: The axis's bin, as the file counts them.
        drop_views: The views to leave out, as they are stored.
        drop_flats: The flats to leave out.
        drop_darks: The darks to leave out.
        air: How many columns at each edge see air; 0 leaves the level alone. "auto" corrects the
            level even if `automatic` is off, and a flicker even if no air is seen.
        sense: "same" or "reversed", the way in which the stage turned.
        axis_tilt: The axis's lean on the detector, in degrees.
        roll_known: Whether the geometry itself holds the panel's roll, so that no lean is sought.
        align: Whether to find and undo a shift of each view.
        outliers: Whether to replace bright and dark spots.
        rings: Whether to remove stripes.
        beam_hardening: The coefficient of the square, or "auto"; `None` corrects nothing.
        phase: Paganin's filter, if it is wanted.
        binning: How many pixels of a side become one.
        steps: The user's own steps.
    """

    automatic: bool = True
    center: float | None = None
    drop_views: tuple[int, ...] | None = None
    drop_flats: tuple[int, ...] | None = None
    drop_darks: tuple[int, ...] | None = None
    air: int | Literal["auto"] | None = None
    sense: str | None = None
    axis_tilt: float | None = None
    roll_known: bool = False
    align: bool = False
    outliers: bool = False
    rings: bool = False
    beam_hardening: float | Literal["auto"] | None = None
    phase: RetrievePhase | None = None
    binning: int = 1
    steps: tuple[Step, ...] = ()

    @classmethod
    def from_options(cls, options: Mapping[str, Any], steps: Iterable[Step] = ()) -> Self:
        """The request in parsed loading options, the file's own among them."""
        center = options.get("center", "auto")
        return cls(
            automatic=not options.get("no_mend"),
            center=None if center == "auto" else center,
            roll_known="tilt" in options,
            phase=_phase_filter(options),
            binning=options.get("bin", 1),
            steps=tuple(checked_steps(steps)),
            **{name: options[name] for name in _AS_GIVEN if name in options},
        )


def _phase_filter(options: Mapping[str, Any]) -> RetrievePhase | None:
    if "paganin" not in options:
        return None
    known = dict(options)
    if {"source_to_axis", "source_to_detector"} <= set(options):
        known.setdefault("propagation", options["source_to_detector"] - options["source_to_axis"])
    for name in ("energy", "propagation"):
        if name not in known:
            raise InputError(f"--paganin needs --{name}, which the file does not give")
    return RetrievePhase(known["paganin"], known["energy"], known["propagation"])
