"""Comparing subset counts, samplings, step rules and weights."""

from torchspdhg.lab._sweep import sweep

__all__ = ["sweep"]
