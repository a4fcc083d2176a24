"""Checks, files, notes, claims and registries, which every layer uses. Imports nothing heavy."""
