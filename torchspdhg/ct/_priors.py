"""The priors of a `Model`: each one's regulariser, and what planning must know of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchspdhg.functionals import TGV, HuberTV, Regularizer, TotalVariation, Wavelet


class SlabArrays(NamedTuple):
    """How many arrays of the volume's shape a run in slabs takes at its peak.

    `working` are in memory for the one slab at work while the rest wait on disk, `resident` if all stay in
    memory, and `stored` on disk, where two generations of the state lie beside the certificate's copies.
    """

    working: int
    resident: int
    stored: int


_OF_TV = SlabArrays(12, 15, 18)


@dataclass(frozen=True)
class Prior:
    """`regularizer(weight, threshold)` makes its term, which has so many dual `blocks`.

    If it `has_field`, the solver's variable stacks the image on a vector field.
    The automatic weight is `weight_factor` times that of TV, and a whole run takes `memory_factor` times TV's
    memory. A prior that reaches beyond the neighbouring slices has no `slab_arrays`.
    """

    regularizer: Callable[[Tensor, float], Regularizer | None]
    blocks: int = 1
    has_field: bool = False
    weight_factor: float = 1.0
    needs_deviation: bool = False
    memory_factor: int = 1
    slab_arrays: SlabArrays | None = _OF_TV


PRIORS = {
    "tv": Prior(lambda weight, _: TotalVariation(weight)),
    "huber-tv": Prior(HuberTV, needs_deviation=True),
    "tgv": Prior(
        lambda weight, _: TGV(weight),
        blocks=2,
        has_field=True,
        memory_factor=4,
        slab_arrays=SlabArrays(72, 96, 84),
    ),
    # The factor gave the best PSNR on the phantoms of the quality benchmark.
    "wavelet": Prior(
        lambda weight, _: Wavelet(weight), weight_factor=1.35, memory_factor=4, slab_arrays=None
    ),
    "none": Prior(lambda *_: None, blocks=0),
}
