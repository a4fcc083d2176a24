"""Files to scans, and results to files."""

from torchspdhg.io._load import load
from torchspdhg.io._save import load_result, save

__all__ = ["load", "load_result", "save"]
