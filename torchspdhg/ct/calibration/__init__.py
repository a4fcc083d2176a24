"""Finding a scan's geometry from its data, and warning of a geometry that does not fit them.

`_coarse` measures how well a geometry fits, `_parameters` lists what may change, and `_fit` finds the
best values. `_calibration` runs these on a scan, and `_report` puts the outcome into words and flags.
`_warnings` examines a finished run, with the help of `_scores` and `_contest`.
"""

from torchspdhg.ct.calibration._inputs import calibrate_file, calibrated
from torchspdhg.ct.calibration._warnings import with_wrong_geometry

__all__ = ["calibrate_file", "calibrated", "with_wrong_geometry"]
