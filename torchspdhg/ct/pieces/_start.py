"""The first image of a volume in slabs: the same smooth FBP as that of a whole one."""

from torch import Tensor

from torchspdhg.ct._backprojection import for_transpose
from torchspdhg.ct._fbp import START_WINDOW, has_fbp, spread_roughly
from torchspdhg.ct._filter import Filter
from torchspdhg.ct.pieces._shelf import FIXED
from torchspdhg.ct.pieces._slab import Crossing
from torchspdhg.ct.pieces._volume import Volume
from torchspdhg.geometry.rotating import Rotating

#: The line integrals with their masked rays filled in, where those are not the fit's own data.
FILLED = f"{FIXED}-filled"


def begin(volume: Volume) -> None:
    """Put the image "x". The first primal step brings it within its bounds."""
    plan, geometry, size = volume.plan, volume.plan.geometry, volume.voxel_size
    if not (isinstance(geometry, Rotating) and has_fbp(geometry)):
        return
    shape = plan.model.grid[-geometry.ndim :]
    ramp = Filter(geometry, shape, size, START_WINDOW, volume.like)
    role = FILLED if plan.filled else f"{FIXED}0"
    for subset, views in enumerate(plan.subsets):
        data = volume.joined(role, subset)
        filtered: Tensor = data.new_empty(*data.shape[:2], data.shape[2] + 2 * ramp.margin)
        for number, view in enumerate(views):  # one at a time, since the transforms are far wider
            one = slice(number, number + 1)
            own = data[one] if geometry.ndim == 3 else data[one].transpose(0, 1)
            filtered[one] = ramp(own, slice(view, view + 1)).view_as(filtered[one])
        del data
        if geometry.ndim == 3:
            wide, filtered = for_transpose(filtered, geometry[views], ramp.margin, shape, size)
        for slab, arrays in volume.through(["x"], ["x"]):
            x = arrays["x"][slab.inner]
            if geometry.ndim == 3:
                Crossing(wide, slab, size, volume.backend).add_backprojection(filtered, x)
            else:
                rows = filtered[:, slab.slices.start : slab.slices.stop].transpose(0, 1)
                x += spread_roughly(rows.contiguous(), geometry[views], ramp.margin, shape, size)
