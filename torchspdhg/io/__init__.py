"""Files to scans, and results to files."""

from torchspdhg.io import readers
from torchspdhg.io._angles import in_radians, is_range
from torchspdhg.io._arrays import ARRAY_OPTIONS, with_arrays
from torchspdhg.io._load import load
from torchspdhg.io._open import OpenScan, Unreadable
from torchspdhg.io._pictures import Picture, read_kernel
from torchspdhg.io._planned import may_fit_whole, request_for, rows_of, solve_to_file
from torchspdhg.io._save import load_result, save, suffix_of, write_volume
from torchspdhg.io._toml import options_of, read_toml, with_config
from torchspdhg.io._writers import WRITERS, Volume

__all__ = [
    "ARRAY_OPTIONS",
    "WRITERS",
    "OpenScan",
    "Picture",
    "Unreadable",
    "Volume",
    "in_radians",
    "is_range",
    "load",
    "load_result",
    "may_fit_whole",
    "options_of",
    "read_kernel",
    "read_toml",
    "readers",
    "request_for",
    "rows_of",
    "save",
    "solve_to_file",
    "suffix_of",
    "with_arrays",
    "with_config",
    "write_volume",
]
