"""Many scans, or volumes larger than memory, on Dask."""

from torchspdhg.batch._run import reconstruct_batch

__all__ = ["reconstruct_batch"]
