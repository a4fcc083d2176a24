"""Checking a scan: what can be mended, and what must be warned of."""
