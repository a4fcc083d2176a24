"""What a finished run says of its scan."""

import numpy as np
import torch

from torchspdhg.base.checks import warn
from torchspdhg.base.notes import Caution
from torchspdhg.ct._fits import FITS
from torchspdhg.ct._model import Model
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.calibration import with_wrong_geometry
from torchspdhg.ct.checks.findings import without_spent_cures
from torchspdhg.ct.checks.misfit import assess, causes_of
from torchspdhg.ct.checks.signs import signs_of
from torchspdhg.solver import SPDHG, Result

TELLING_EPOCHS = 15  # before these, an unfinished run's residual says little of the scan


@torch.no_grad()
def judge(result: Result, scan: Scan, model: Model, solver: SPDHG) -> None:
    """Say whether the model fits, and warn of all that is wrong with the scan."""
    scan = model.stand_in(scan)
    negative_allowed = model.constraint == "none" or model.bounds is not None
    result.warnings = signs_of(scan, negative_allowed) if FITS[model.fit].attenuates else []
    if result.ended != "diverged":
        fit = assess(scan, model, solver)
        result.misfit, result.residual = np.float64(fit.misfit), torch.from_numpy(fit.residual)
        if result.converged or result.epochs >= TELLING_EPOCHS:
            result.warnings += causes_of(fit, result.warnings)
            result.warnings = with_wrong_geometry(result.warnings, scan, fit.misfit, fit.solution)
    chosen = [f"--fit {model.fit}", *(["--tv-3d"] if model.tv_3d else [])]
    result.warnings = without_spent_cures(result.warnings, scan.notes, chosen)
    for entry in result.warnings:
        warn(Caution(entry["message"], entry["kind"]))
