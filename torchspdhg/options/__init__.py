"""The one table of options behind Python, the command line and TOML. Imports nothing heavy."""

from torchspdhg.options import parsers
from torchspdhg.options._tables import LOADING, SOLVING, UNCORRECTED, check_fit, loading_of
from torchspdhg.options.parsers import Option

__all__ = ["LOADING", "SOLVING", "UNCORRECTED", "Option", "check_fit", "loading_of", "parsers"]
