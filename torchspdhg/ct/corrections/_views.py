"""Corrections of whole views: leaving out the lost ones, and setting air to zero."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchspdhg.base.notes import Note
from torchspdhg.ct._resampling import select_views
from torchspdhg.ct._scan import Scan, as_lines, as_stored, masked_shares
from torchspdhg.ct.checks import levels
from torchspdhg.ct.checks.signs import LEVEL_ACCEPTED, lost_views_note
from torchspdhg.ct.corrections._pipeline import Correction, Slab, Stage
from torchspdhg.ct.corrections._survey import Survey
from torchspdhg.errors import InputError
from torchspdhg.geometry.rotating import Rotating


@dataclass(frozen=True)
class DropViews(Correction):
    """Leaves out the views `dropped`, which are counted as they are stored."""

    stage = Stage.VIEWS
    dropped: tuple[int, ...]

    @classmethod
    def given(cls, dropped: tuple[int, ...], views: int) -> "DropViews":
        """The user's choice among so many views."""
        if max(dropped, default=0) >= views or len(dropped) == views:
            raise InputError(
                f"--drop-views must leave some of the views, which run from 0 to {views - 1}"
            )
        return cls(dropped)

    @classmethod
    def estimate(cls, survey: Survey) -> None:
        """Drop the views that have next to no beam, or no sample; or only warn of them."""
        geometry = survey.raw.geometry
        if not survey.large or geometry.orbit is None or survey.request.drop_views is not None:
            return
        masked = masked_shares(survey.read(survey.middle))
        plane = survey.plane()
        lost = levels.lost_views(plane, masked, levels.find_air(plane, geometry))
        if len(lost) and not survey.seeks:
            survey.note(lost_views_note(lost, lost))
        elif len(lost):
            text = (
                f"dropped {len(lost)} of {len(geometry)} views, {levels.listed(lost)}, which have "
                "next to no beam or do not show the sample (--drop-views)"
            )
            survey.add(cls(tuple(lost.tolist())), Note(text, "mend"))

    def kept(self, count: int, view_step: int = 1) -> np.ndarray:
        """Which of `count` views are kept, if they are every `view_step`-th of those stored."""
        return np.flatnonzero(~np.isin(np.arange(count) * view_step, self.dropped))

    def geometry(self, geometry: Rotating, view_step: int) -> Rotating:
        kept = self.kept(len(geometry), view_step)
        if not len(kept):
            raise InputError(f"--view-step {view_step} keeps only views that are dropped")
        return geometry[kept]

    def apply(self, scan: Scan, slab: Slab) -> Scan:
        kept = self.kept(len(scan.geometry), slab.view_step)
        if len(kept) == len(scan.geometry):
            return scan
        scan = select_views(scan, kept)
        if scan.weights is not None and (scan.weights == 1).all():
            # Only the lost views had masked rays, so the faster unweighted solve serves again.
            return scan.replace(weights=None)
        return scan

    def record(self) -> dict[str, Any]:
        return {"dropped": self.dropped}


def kept_views(survey: Survey) -> np.ndarray:
    """The stored numbers of the views that the survey has not dropped."""
    dropping = survey.pipeline.find(DropViews) or DropViews(())
    return dropping.kept(len(survey.raw.geometry))


@dataclass(frozen=True, eq=False)
class SubtractAir(Correction):
    """Subtracts from each stored view the line integral that air reads there, `air[view]`."""

    stage = Stage.AIR
    air: np.ndarray

    @classmethod
    def estimate(cls, survey: Survey) -> None:
        """Set air to zero, if it is seen and reads far enough from zero to do harm."""
        asked = survey.request.air == "auto"
        if survey.request.air == 0:
            survey.note(LEVEL_ACCEPTED)
        if not (survey.large and (asked or (survey.seeks and survey.request.air is None))):
            return
        plane = survey.plane()
        air = levels.find_air(plane, survey.geometry())
        if air is not None and air.varies:
            found = air.levels
            text = f"air read from {found.min():.3g} to {found.max():.3g}, view by view, and was set to zero"
        elif air is not None and air.offset:
            found = np.full(len(plane), air.levels.mean())
            text = f"air read {found[0]:.3g}, and was set to zero"
        elif asked and air is None and (flicker := levels.flicker_of(plane)) is not None:
            found, text = flicker, f"undid a flicker of {flicker.std():.2g} (rms) between the views"
        else:
            return
        every = np.interp(np.arange(len(survey.raw.geometry)), kept_views(survey), found)
        survey.add(cls(every), Note(f"{text} (--air)", "step" if asked else "mend"))

    def apply(self, scan: Scan, slab: Slab) -> Scan:
        lines = as_lines(scan, scan.sinogram)
        air = torch.tensor(self.air[:: slab.view_step, None]).to(lines)
        return scan.replace(sinogram=as_stored(scan, lines - air))

    def record(self) -> dict[str, Any]:
        return {"air": self.air}


def note_unknown_level(survey: Survey) -> None:
    """Warn if the open beam was guessed from edges that the object covers."""
    if not (survey.raw.beam_guessed and survey.large) or survey.request.air not in (None, "auto"):
        return
    plane = survey.plane()
    if levels.contrast_of(plane) > 5 * levels.noise_of(plane) and levels.find_air(plane) is None:
        text = (
            "there are no flats and no air beside the object, so the image's level is unknown and it "
            "may be cupped; give the open beam with --flats, or accept the level as it is (--air 0)"
        )
        survey.note(Note(text, "level"))
