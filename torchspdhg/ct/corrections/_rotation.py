"""Corrections of the rotation: how far the stage turned, which way, and about which bin."""

from dataclasses import dataclass
from typing import Any

from torchspdhg.base.notes import Note
from torchspdhg.ct._center import estimate_center, find_axis
from torchspdhg.ct.checks import turns
from torchspdhg.ct.corrections._pipeline import Correction, Stage
from torchspdhg.ct.corrections._rings import center_despite_rings
from torchspdhg.ct.corrections._survey import Survey
from torchspdhg.ct.corrections._views import kept_views
from torchspdhg.errors import InputError
from torchspdhg.geometry.rotating import Rotating


@dataclass(frozen=True)
class SetAngles(Correction):
    """Replaces absent angles by the range `turn`, one of `turns.TURNS`, and negates all if `reverse`."""

    stage = Stage.GEOMETRY
    turn: str | None = None
    reverse: bool = False

    @classmethod
    def estimate(cls, survey: Survey) -> None:
        """Find the span of a scan that has no angles, and then the sense of a divergent beam."""
        raw, request = survey.raw, survey.request
        seeks = survey.seeks and raw.geometry.rows_are_sinograms
        turn, seek_axis = None, request.center is None
        if seeks and not raw.angles_known:
            plane, geometry = survey.plane(), survey.slice_geometry()
            turn = turns.find_turn(
                plane, geometry, kept_views(survey), len(raw.geometry), seek_axis
            )
        if turn is not None:
            text = f"there are no angles, but the views fit {turn} degrees (--angles)"
            note = Note(text, "mend")
            if raw.geometry.divergent and turns.TURNS[turn][0] < 360:
                # A short scan may end anywhere beyond half a turn, and an image fits it all the same.
                text = (
                    f"guessed that the angles are {turn} degrees, since there are none and the views "
                    "fit no full turn; a divergent beam's short scan usually covers more (--angles)"
                )
                note = Note(text, "guess")
            survey.add(cls(turn, request.sense == "reversed"), note)
        elif not raw.angles_known:
            if raw.usual_angles is None:
                raise InputError(
                    "the scan gives no angles; pass --angles, such as 0:180, 0..360 or a text file"
                )
            text = (
                f"guessed that the angles are {raw.usual_angles} degrees, since there is no theta"
            )
            survey.note(Note(f"{text} (--angles)", "guess"))
        if not (seeks and request.sense is None and raw.geometry.divergent):
            return
        if gain := turns.reversal_gain(survey.plane(), survey.slice_geometry(), seek_axis):
            text = (
                f"reversed the sense of rotation, which makes the residual {gain:.2g} times smaller"
            )
            survey.add(cls(turn, reverse=True), Note(f"{text} (--sense)", "mend"))

    def geometry(self, geometry: Rotating, view_step: int) -> Rotating:
        angles = geometry.angles if self.turn is None else turns.angles_of(self.turn, len(geometry))
        return geometry.replace(angles=-angles if self.reverse else angles)

    def record(self) -> dict[str, Any]:
        return {"turn": self.turn, "reverse": self.reverse}


@dataclass(frozen=True)
class PlaceAxis(Correction):
    """Puts the rotation axis on the bin `center` of the kept columns, which the file counts as `in_file`."""

    stage = Stage.GEOMETRY
    center: float
    in_file: float

    @classmethod
    def estimate(cls, survey: Survey) -> None:
        """Find the axis from every view of the middle rows, unless it was given."""
        if survey.request.center is not None:
            return
        raw = survey.raw
        first = center_despite_rings if survey.request.rings else estimate_center
        center, doubt = find_axis(survey.read, survey.geometry(), survey.rows, first)
        in_file = round(raw.file_bin(center), 2)
        text = f"found the rotation axis at bin {in_file:g}"
        note = Note(f"{text}, but it is doubtful because {doubt} (--center={in_file:g})", "doubt")
        survey.add(cls(raw.own_bin(in_file), in_file), note if doubt else Note(text))

    def geometry(self, geometry: Rotating, view_step: int) -> Rotating:
        return geometry.replace(center=self.center)
