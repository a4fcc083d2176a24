"""Every change to a scan between its line integrals and its reconstruction.

A `Request` says what the user asked for, and a `RawScan` reads uncorrected rows. `estimated` looks at a
few rows, once, and returns a `Pipeline` of corrections, which then reads any slab of the scan.
"""

from torchspdhg.ct.corrections._estimate import as_stated, binned, estimated, findings_of
from torchspdhg.ct.corrections._pipeline import Pipeline, RawScan
from torchspdhg.ct.corrections._request import Request
from torchspdhg.ct.corrections._rotation import PlaceAxis
from torchspdhg.ct.corrections._steps import checked_steps

__all__ = [
    "Pipeline",
    "PlaceAxis",
    "RawScan",
    "Request",
    "as_stated",
    "binned",
    "checked_steps",
    "estimated",
    "findings_of",
]
