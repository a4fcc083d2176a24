"""The records and half-done work of batches of versions 1 to 3.

Version 1 knew no automatic corrections, stored no model, and solved 3D TV in slabs that overlap.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchspdhg.base.version import VERSION
from torchspdhg.options import UNCORRECTED

Record = Mapping[str, Any]


def upgraded_record(record: Record, options: Record) -> dict[str, Any]:
    """A finished scan's record. Version 1 gave a gap even for 3D TV in overlapping slabs, where it has none."""
    if not record or "certified" in record:
        return dict(record)
    whole = not options.get("tv_3d")
    return {**record, "certified": whole, "gap": record.get("gap") if whole else None}


def loading_options(plan: Record) -> dict[str, Any]:
    """What must be added to the job's options, so that the rest of its slabs are read as the first were."""
    return {} if "findings" in plan else UNCORRECTED


def model_fields(plan: Record, ndim: int) -> dict[str, Any] | None:
    """The fields of the model that a plan settled without storing one, for a geometry of `ndim` axes."""
    if "model" in plan:
        return None
    sides = list(zip(plan["grid"], plan["shape"], strict=True))[-ndim:]
    return {
        "weight": plan["tv"],
        "smoothing": 1.0,
        "image_shape": [kept for _, kept in sides],
        "margins": [(solved - kept) // 2 for solved, kept in sides],
        "voxel_size": plan["voxel_size"],
        "tv_3d": overlap_of(plan) > 0,
    }


def is_of_another_release(plan: Record) -> bool:
    """Whether its finished slabs may have been read, corrected or solved otherwise than today's would be."""
    return plan.get("release") != VERSION


def overlap_of(plan: Record) -> int:
    """The slices that each slab solves beyond its own, on either side."""
    return plan.get("overlap", 0)


def without_gap(plan: Record, slabs: int) -> dict[str, Any] | None:
    """What replaces the volume's gap if its slabs overlap, since each one's gap is that of its own problem."""
    if not overlap_of(plan) or slabs < 2:
        return None
    note = "3D TV was solved in overlapping slabs, so the volume has no certified gap"
    unknown = {"objective": np.array(math.nan), "gap": np.array(math.inf), "certified": False}
    return unknown | {"notes": [*plan["notes"], note]}
