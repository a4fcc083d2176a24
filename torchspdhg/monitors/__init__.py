"""What to measure during a run, when to stop it, and the bounds that the theory gives."""

from torchspdhg.certificate import Gap
from torchspdhg.monitors._bounds import ErgodicBounds, ergodic_bounds, predicted_rate
from torchspdhg.monitors._lyapunov import Lyapunov
from torchspdhg.monitors._rate import Rate, fit_rate
from torchspdhg.monitors._saddle import (
    Bregman,
    Feasibility,
    Objective,
    Residuals,
    RestrictedGap,
    SmoothedGap,
)
from torchspdhg.solver import Change, Distance, Monitor, RunView

__all__ = [
    "Bregman",
    "Change",
    "Distance",
    "ErgodicBounds",
    "Feasibility",
    "Gap",
    "Lyapunov",
    "Monitor",
    "Objective",
    "Rate",
    "Residuals",
    "RestrictedGap",
    "RunView",
    "SmoothedGap",
    "ergodic_bounds",
    "fit_rate",
    "predicted_rate",
]
