"""The `torchspdhg` command: arguments in, messages out."""

from torchspdhg.cli._main import main

__all__ = ["main"]
