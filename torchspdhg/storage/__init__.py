"""Where a run's arrays live, and the passes over them.

A volume that fits is plain tensors (`Whole`). A larger one is cut into slabs (`InSlabs`), which lie in
memory or on disk and may be shared among the ranks of a process group. The solver and the certificate
are written once, against the passes of `Storage`.
"""

from torchspdhg.storage._checkpoint import Checkpoint
from torchspdhg.storage._group import ProcessGroup, Ranks
from torchspdhg.storage._passes import Array, GridPart, RayPart, Storage
from torchspdhg.storage._slabs import Crossing, InSlabs, Slab, SlabPart, SlabTerms, spans
from torchspdhg.storage._store import (
    DATA,
    SCRATCH,
    Store,
    flush,
    last_generation,
    read_values,
    write_values,
)
from torchspdhg.storage._whole import Whole

__all__ = [
    "DATA",
    "SCRATCH",
    "Array",
    "Checkpoint",
    "Crossing",
    "GridPart",
    "InSlabs",
    "ProcessGroup",
    "Ranks",
    "RayPart",
    "Slab",
    "SlabPart",
    "SlabTerms",
    "Storage",
    "Store",
    "Whole",
    "flush",
    "last_generation",
    "read_values",
    "spans",
    "write_values",
]
