"""The one estimate of what a reconstruction takes in memory and on disk, whole or in slabs.

The counts of arrays are peaks that were measured with scripts/benchmarks/resources.py and volumes.py.
"""

import math
from dataclasses import dataclass

from torchspdhg.ct._priors import PRIORS, Prior, SlabArrays

_IMAGES, _EMISSION_IMAGES = 15, 3  # of a whole run with TV; and those of its steps for each pixel
_STORED_STEPS = 2  # volumes in slabs: the steps of each voxel and of its TV dual
_SINOGRAMS, _WEIGHTED_SINOGRAMS = 5, 9
_SUBSET_COPIES = 8  # a slab's step holds a subset's projection, its change and the next projection


@dataclass(frozen=True)
class Footprint:
    """A run on `items` independent problems, each with this `grid` and data of `(views, …, bins)`.

    `weighted` says whether the data term has arrays beside the data. All figures are bytes above the input.
    """

    grid: tuple[int, ...]
    data: tuple[int, ...]
    items: int = 1
    prior: Prior = PRIORS["tv"]
    weighted: bool = False
    itemsize: int = 4
    on_gpu: bool = False
    emission: bool = False

    def _spare_arrays(self) -> int:
        """On a GPU the TV pass writes to spare arrays, and a projection turns the image."""
        return 2 + len(self.grid) if self.on_gpu else 0

    def _sinograms(self) -> int:
        count = (_WEIGHTED_SINOGRAMS if self.weighted else _SINOGRAMS) + self.emission
        return count * math.prod(self.data) * self.itemsize

    def whole(self) -> int:
        """The peak if all of it is solved at once."""
        images = _IMAGES + self.emission * _EMISSION_IMAGES + self._spare_arrays()
        one = images * math.prod(self.grid) * self.itemsize + self._sinograms()
        return self.items * one * self.prior.memory_factor

    def _slices(self, count: int) -> int:
        return count * math.prod(self.grid[1:]) * self.itemsize

    def _with_halos(self, slabs: int) -> int:
        return self._slices(self.grid[0] + 2 * (slabs - 1))

    def _subset(self, views: int) -> int:
        return _SUBSET_COPIES * views * math.prod(self.data[1:]) * self.itemsize

    def _slab_arrays(self) -> SlabArrays:
        assert self.prior.slab_arrays is not None
        steps = _STORED_STEPS if self.emission else 0
        return SlabArrays(*(count + steps for count in self.prior.slab_arrays))

    def one_slab(self, thickness: int, subset_views: int) -> int:
        """The peak while slabs of so many slices take turns, and the largest subset has so many views."""
        arrays = self._slab_arrays().working + self._spare_arrays()
        return arrays * self._slices(thickness + 2) + self._subset(subset_views)

    def thickest_slab(self, budget: int, subset_views: int) -> int:
        """The most slices for which `one_slab` is within the budget."""
        empty = self.one_slab(0, subset_views)
        return (budget - empty) // (self.one_slab(1, subset_views) - empty)

    def resident(self, slabs: int, ranks: int, subset_views: int) -> int:
        """The peak of each rank, if it keeps its share of the slabs in memory."""
        arrays = self._slab_arrays().resident + self._spare_arrays()
        shared = arrays * self._with_halos(slabs) + self._sinograms()
        return shared // ranks + self._subset(subset_views)

    def disk(self, slabs: int) -> int:
        """The most that the work folder takes."""
        return self._slab_arrays().stored * self._with_halos(slabs) + self._sinograms()
