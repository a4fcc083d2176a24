"""Building a scan's pipeline: the order in which its corrections are estimated."""

from collections.abc import Mapping
from typing import Any

from torchspdhg.ct.checks.turns import impossible_angles
from torchspdhg.ct.corrections._alignment import MoveViews, check_movable
from torchspdhg.ct.corrections._asked import (
    FEWEST_STRIPE_BINS,
    Bin,
    CleanDetector,
    FilterPhase,
    FitStripes,
    Linearize,
)
from torchspdhg.ct.corrections._mends import Mends
from torchspdhg.ct.corrections._pipeline import Pipeline, RawScan
from torchspdhg.ct.corrections._request import Request
from torchspdhg.ct.corrections._rotation import PlaceAxis, SetAngles
from torchspdhg.ct.corrections._survey import Survey
from torchspdhg.ct.corrections._views import DropViews, SubtractAir, note_unknown_level
from torchspdhg.errors import InputError

#: The estimates that `Mends` records. Each relies on those before it.
_RECORDED = (
    Survey.look_at_object,
    MoveViews.as_recorded,
    DropViews.estimate,
    SubtractAir.estimate,
    SetAngles.estimate,
    MoveViews.estimate,
    note_unknown_level,
)


def as_stated(raw: RawScan, request: Request) -> Pipeline:
    """The corrections that the request states in full. This reads nothing, and refuses early."""
    _check(raw, request)
    pipeline = Pipeline(raw).added(SetAngles(reverse=request.sense == "reversed"))
    if request.center is not None:
        pipeline = pipeline.added(PlaceAxis(raw.own_bin(request.center), request.center))
    if request.drop_views is not None:
        pipeline = pipeline.added(DropViews.given(request.drop_views, len(raw.geometry)))
    return pipeline


def binned(pipeline: Pipeline, request: Request) -> Pipeline:
    """The pipeline with the binning that was asked for. Every estimate is made before it."""
    return pipeline.added(Bin(request.binning)) if request.binning > 1 else pipeline


def estimated(
    raw: RawScan, request: Request, findings: Mapping[str, Any] | None = None
) -> Pipeline:
    """All the corrections of a scan, asked for or automatic.

    `findings` are those of an earlier estimate on the same scan, which are then not sought again.
    """
    if raw.angles_known and not findings and (reason := impossible_angles(raw.geometry.angles)):
        raise InputError(f"{reason}, which cannot be right; give the true angles with --angles")
    survey = Survey(as_stated(raw, request), request)
    CleanDetector.estimate(survey)
    if findings:
        for correction in Mends(**findings["mends"]).corrections():
            survey.add(correction)
    else:
        for estimate in _RECORDED:
            estimate(survey)
    PlaceAxis.estimate(survey)
    FitStripes.estimate(survey)
    if findings and findings.get("hardening") is not None:
        survey.add(Linearize(findings["hardening"]))
    else:
        Linearize.estimate(survey)
    if request.phase is not None:
        survey.add(FilterPhase(request.phase, raw.unit, raw.aspect))
    return binned(survey.pipeline, request)


def findings_of(pipeline: Pipeline) -> dict[str, Any]:
    """What `estimated` need not seek again, in JSON's types."""
    hardening = pipeline.find(Linearize)
    return {
        "mends": Mends.of(pipeline).to_dict(),
        "hardening": None if hardening is None else hardening.coefficient,
    }


def _check(raw: RawScan, request: Request) -> None:
    """Refuse, by its name, an option that this scan is too small for or of the wrong kind."""
    geometry, factor = raw.geometry, request.binning
    bins = geometry.shape[-1]
    if bins < factor or (geometry.ndim == 3 and len(raw.rows) < factor):
        raise InputError(
            f"--bin {factor} leaves nothing of {len(raw.rows)} rows and {bins} columns"
        )
    if request.air and request.air != "auto" and 2 * request.air > bins:
        raise InputError(f"--air {request.air} at each edge is more than the scan's {bins} columns")
    if request.rings and bins < FEWEST_STRIPE_BINS:
        raise InputError(f"--rings needs {FEWEST_STRIPE_BINS} columns, but the scan has {bins}")
    if request.outliers and bins < FEWEST_STRIPE_BINS:
        raise InputError(f"--outliers needs {FEWEST_STRIPE_BINS} columns, but the scan has {bins}")
    check_movable(raw, request.align, request.axis_tilt)
    if request.phase is not None:
        request.phase.width(geometry, raw.unit)
