"""The first image of a volume in slabs: the same smooth FBP as that of a whole one."""

import torch

from torchspdhg.ct._backprojection import for_transpose
from torchspdhg.ct._fbp import START_WINDOW, has_fbp, spread_roughly
from torchspdhg.ct._filter import Filter
from torchspdhg.ct.slabs._crossing import Crossing
from torchspdhg.ct.slabs._folder import FILLED
from torchspdhg.ct.slabs._terms import ScanTerms
from torchspdhg.storage import DATA, Array, InSlabs


def put_first_image(terms: ScanTerms, storage: InSlabs, x: Array) -> None:
    """Add the FBP to a zero `x`, a subset at a time, where the geometry has one.

    Then bring it within its bounds.
    """
    geometry, size = terms.plan.geometry.rotating(), terms.voxel_size
    if geometry is None or not has_fbp(geometry):
        return
    shape = terms.plan.model.grid[-geometry.ndim :]
    ramp = Filter(geometry, shape, size, START_WINDOW, storage.store.like)
    for subset, views in enumerate(terms.plan.subsets):
        data = terms.array(FILLED if terms.plan.filled else f"{DATA}0", subset, None)
        filtered = data.new_empty(*data.shape[:2], data.shape[2] + 2 * ramp.margin)
        for number, view in enumerate(views):  # one at a time, since the transforms are far wider
            one = slice(number, number + 1)
            own = data[one] if geometry.ndim == 3 else data[one].transpose(0, 1)
            filtered[one] = ramp(own, slice(view, view + 1)).view_as(filtered[one])
        del data, own
        if geometry.ndim == 3:
            wide, filtered = for_transpose(filtered, geometry[views], ramp.margin, shape, size)
        for part in storage.slabs():
            part.keep(x)
            image, slices = part.image(x), part.slab.slices
            if geometry.ndim == 3:
                crossing = Crossing(wide, part.slab, size, terms.backend)
                image += crossing.backproject(filtered, torch.empty_like(image))
            else:
                rows = filtered[:, slices.start : slices.stop].transpose(0, 1).contiguous()
                image += spread_roughly(rows, geometry[views], ramp.margin, shape, size)
            if subset + 1 == len(terms.plan.subsets):
                image.copy_(terms.box(slices).nearest(image))
