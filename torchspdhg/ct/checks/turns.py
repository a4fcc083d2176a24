"""How far, and which way, the stage turned."""

import math

import numpy as np

from torchspdhg.ct.checks.levels import large_enough
from torchspdhg.ct.checks.trials import trial_misfit
from torchspdhg.geometry.rotating import Rotating

_CLEAR = 1.3  # how many times worse the loser must fit
_TOLERABLE = 6.0  # a winner that fits worse than this has some other fault
_TIE = 1.02
#: In order of preference where the data cannot tell. Each has its degrees, and whether it ends there.
TURNS = {"0..180": (180, True), "0:180": (180, False), "0:360": (360, False), "0..360": (360, True)}


def angles_of(turn: str, views: int) -> np.ndarray:
    """The radians of one of `TURNS`."""
    degrees, ends = TURNS[turn]
    return np.deg2rad(np.linspace(0, degrees, views, endpoint=ends))


def impossible_angles(angles: np.ndarray) -> str | None:
    """Why these cannot be the angles of a scan, if so."""
    values, counts = np.unique(np.round(angles, 7), return_counts=True)
    if len(angles) >= 4 and np.ptp(angles) < math.radians(0.2):
        return f"all {len(angles)} views have the angle {math.degrees(angles[0]):.4g}°"
    if counts.max() > max(len(angles) / 5, 4 * np.median(counts), 5):
        stuck = math.degrees(values[counts.argmax()])
        return f"{counts.max()} of the {len(angles)} views have the angle {stuck:.4g}°"
    return None


def find_turn(
    plane: np.ndarray, geometry: Rotating, kept: np.ndarray, views: int, find_axis: bool
) -> str | None:
    """The one of `TURNS` that fits, if one clearly does. `plane` has the `kept` ones of `views`."""
    if not large_enough(plane.shape):
        return None
    senses = (1, -1) if geometry.divergent else (1,)
    misfits = {
        turn: min(
            trial_misfit(
                plane, geometry.replace(angles=sense * angles_of(turn, views)[kept]), find_axis
            )
            for sense in senses
        )
        for turn in TURNS
    }
    least = min(misfits.values())
    best = next(turn for turn, misfit in misfits.items() if misfit <= _TIE * least)
    rival = min(misfit for turn, misfit in misfits.items() if TURNS[turn][0] != TURNS[best][0])
    return best if least < _TOLERABLE and rival > _CLEAR * least else None


def reversal_gain(plane: np.ndarray, geometry: Rotating, find_axis: bool) -> float | None:
    """How many times better a fan fits with its angles negated, if it clearly does."""
    if not (geometry.divergent and geometry.ndim == 2) or not large_enough(plane.shape):
        return None
    given = trial_misfit(plane, geometry, find_axis)
    other = trial_misfit(plane, geometry.replace(angles=-geometry.angles), find_axis)
    return given / other if given > _CLEAR * other > 0 else None
