"""Numba kernels. Import the modules here only when a CPU tensor needs them: Numba loads slowly."""
