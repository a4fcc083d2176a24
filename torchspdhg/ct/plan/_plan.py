"""From what was asked for to a plan in which nothing is left to choose."""

import enum
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchspdhg.arrays.devices import TooLarge, free_memory
from torchspdhg.base.checks import warn
from torchspdhg.base.files import size_text
from torchspdhg.base.notes import Note
from torchspdhg.ct._defaults import default_subsets
from torchspdhg.ct._memory import Footprint
from torchspdhg.ct._model import Model, footprint_of, settled_on, unpadded
from torchspdhg.ct._priors import PRIORS
from torchspdhg.ct._rows import Rows
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.plan._begun import Begun
from torchspdhg.ct.plan._choices import Method, Resources
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry
from torchspdhg.operators import partition
from torchspdhg.solver.sampling import name_of as name_of_sampling
from torchspdhg.solver.sampling import resolve as resolve_sampling
from torchspdhg.solver.steps import name_of as name_of_rule
from torchspdhg.solver.steps import resolve as resolve_rule

_THINNEST_SLAB = 2
# A fixed cap keeps a stack's groups, and so a batch's result, the same on any cluster with room for them.
_GROUP_ON_CPU, _GROUP_ON_GPU = 4, 32
_FRAGMENTATION = 1.5  # over a worker's many groups, the allocator keeps some of what is freed


class Layout(enum.Enum):
    """How the unknowns are divided."""

    WHOLE = "whole"  # one problem, or a batch of them, in one solver
    SLICES = "slices"  # a stack's independent slices: one solver takes them all, or a batch deals them out
    SLABS = "slabs"  # one volume in slabs


@dataclass(frozen=True)
class Cut:
    """The bounds of the `slabs` among the grid's slices, and of the `bands` among the detector's rows."""

    slabs: list[int]
    bands: list[int]


@dataclass(frozen=True)
class Plan:
    """A settled `model`, and a `method` with its subsets, for a scan of this `geometry`.

    `budget` is each rank's memory in bytes. `kept` records any choices that a resumed run began with,
    and `notes` say what the user should know of the plan.
    """

    model: Model
    method: Method
    resources: Resources
    geometry: Geometry
    layout: Layout
    footprint: Footprint
    budget: int
    cut: Cut | None = None
    kept: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    def subset_views(self) -> list[list[int]]:
        """The views of each subset."""
        method = self.method
        assert method.subsets is not None
        parts = partition(len(self.geometry), method.subsets, method.partition, method.seed)
        return [part.tolist() for part in parts]

    def read_from(self, rows: Rows) -> "Plan":
        """A plan in slabs, with bands as high as these rows can be read."""
        return replace(self, cut=_cut(self, rows, max(map(len, self.subset_views()))))

    def warn(self) -> None:
        """Warn of each option that has no effect."""
        for note in self.notes:
            if note.kind == "unused":
                warn(note)

    def require_room(self) -> None:
        """Refuse to solve in one solver what exceeds the budget.

        With no figure given, all free memory counts.
        """
        needed, resources = self.footprint.whole(), self.resources
        if needed > (room := resources.memory or free_memory(resources.device)):
            raise TooLarge(
                f"these slices are problems of their own, which need {size_text(needed)} of memory, but there "
                f"is {size_text(room)}; use the batch command, or add --tv-3d"
                if self.layout is Layout.SLICES
                else f"this reconstruction needs {size_text(needed)} of memory, but there is "
                f"{size_text(room)}, and only one volume is solved in slabs; raise --memory, or use --bin"
            )

    def groups(self, reading_cost: float) -> list[range]:
        """The runs of a stack's slices that a batch solves together. Reading takes `reading_cost` sinograms."""
        one = replace(self.footprint, items=1)
        per_slice = _FRAGMENTATION * (
            one.whole() + reading_cost * one.itemsize * math.prod(one.data)
        )
        if per_slice > self.budget:
            raise InputError(
                f"the thinnest slab needs {size_text(per_slice)} of memory, but a worker has "
                f"{size_text(self.budget)}; raise --memory, or use --bin"
            )
        size = min(_GROUP_ON_GPU if one.on_gpu else _GROUP_ON_CPU, int(self.budget // per_slice))
        slices = range(self.footprint.items)
        return [slices[first : first + size] for first in slices[::size]]

    def summary(self) -> dict[str, Any]:
        """The plan in JSON's types, as `inspect` prints it and a result stores it."""
        model, slabs = self.model.to_dict(), len(self.cut.slabs) - 1 if self.cut else None
        return {
            "layout": self.layout.value,
            "slabs": slabs,
            "grid": list(self.model.grid),
            **{name: model[name] for name in ("image_shape", "voxel_size", "fit", "prior")},
            "tv": model["weight"],
            "subsets": len(self.subset_views()),
            "devices": list(self.resources.ranks or [str(self.resources.device)]),
            "memory": self.footprint.whole(),
            "disk": self.footprint.disk(slabs) if slabs else 0,
        }

    def recorded(self, scan: Scan) -> dict[str, Any]:
        """The settings that repeat the run, for its result. `scan` may be any of the rows."""
        model, geometry, summary = self.model, self.geometry, self.summary()
        return {name: summary[name] for name in ("tv", "fit", "prior", "grid", "subsets")} | {
            "plan": summary,
            "model": model.to_dict(),
            "partition": self.method.partition,
            "tol": self.method.tol,
            "tv_3d": model.tv_3d,
            "allow_negative": model.constraint == "none",
            "center": geometry.axis_bin,
            "geometry": {"kind": type(geometry).__name__} | geometry.arguments(),
            "notes": [*scan.notes, *self.notes],
            "mends": scan.mends,
            "slice_spacing": None if geometry.ndim == 3 else scan.aspect * geometry.voxel_size,
            "shifts": (scan.mends or {}).get("shifts"),
        }


@dataclass(frozen=True)
class Request:
    """What was asked for, with its defaults still open.

    `begun` is the run to continue. `needs_whole` names anything else, such as a gradient, that rules out slabs.
    A stack's slices share one automatic weight, unless `weigh_each`.
    """

    model: Model
    method: Method
    resources: Resources
    begun: Begun | None = None
    needs_whole: str | None = None
    weigh_each: bool = False

    @classmethod
    def from_options(cls, options: Mapping[str, Any], begun: Begun | None = None) -> "Request":
        """From the options of the command line or a TOML file, with their arrays."""
        parts = Model.from_options(options), Method.from_options(options)
        return cls(*parts, Resources.from_options(options), begun)

    def may_fit_whole(self, geometry: Geometry, shape: tuple[int, ...]) -> bool:
        """Whether a scan of this shape can be solved at once, unless it needs padding or weights.

        This reads no data. If only slabs will do and they cannot, the request is refused here.
        """
        model = unpadded(self.model, geometry, shape)
        least = footprint_of(model, geometry, shape, on_gpu=self.resources.device.type == "cuda")
        if self._layout(model, geometry, shape, least, self.resources.budget()) is Layout.SLABS:
            return False
        return least.whole() <= (self.resources.memory or free_memory(self.resources.device))

    def plan(self, rows: Rows) -> Plan:
        """Settle every default from a sample of the rows, and refuse what cannot be done."""
        geometry, resources = rows.geometry, self.resources
        self.may_fit_whole(geometry, rows.shape)
        model, kept = self._as_begun(settled_on(self.model, rows, self.weigh_each))
        method, budget = (
            replace(self.method, subsets=self._subsets(model, geometry)),
            resources.budget(),
        )
        row = rows.central()
        footprint = footprint_of(model, geometry, rows.shape, row, resources.device.type == "cuda")
        layout = self._layout(model, geometry, rows.shape, footprint, budget)
        notes = self._notes(model)
        if kept and np.ndim(model.weight) == 0 and kept["in_place_of"] != model.weight:
            today = kept["in_place_of"]
            text = (
                f"the run keeps the weight {model.weight:.3g} that it began with, not {today:.3g}"
            )
            notes += (Note(text, "info" if self.model.smoothing == 1 else "unused"),)
        plan = Plan(
            model, method, resources, geometry, layout, footprint, budget, None, kept, notes
        )
        plan.subset_views()  # which refuses subsets that the views cannot make
        return plan.read_from(rows) if layout is Layout.SLABS else plan

    def _as_begun(self, model: Model) -> tuple[Model, Mapping[str, Any]]:
        if (begun := self.begun) is None:
            return model, {}
        kept = begun.kept_choices(model.to_dict())
        if not isinstance(self.model.weight, str):
            kept = {name: value for name, value in kept.items() if name != "weight"}
        if self.model.deviation is not None or model.deviation is None:
            kept = {name: value for name, value in kept.items() if name != "deviation"}
        margins = begun.margins(model.image_shape or ()) if self.model.margins is None else None
        record = {"kept": kept, "in_place_of": model.to_dict()["weight"]} if kept else {}
        return model.replace(**kept, margins=margins or model.margins), record

    def _subsets(self, model: Model, geometry: Geometry) -> Any:
        if self.method.subsets is not None:
            return self.method.subsets
        blocks = PRIORS[model.prior].blocks if np.any(model.weight) else 0
        usual = default_subsets(geometry, any(model.margins or ()))
        return (self.begun and self.begun.subsets(blocks)) or usual

    def _notes(self, settled: Model) -> tuple[Note, ...]:
        asked, notes = self.model, []
        if not PRIORS[asked.prior].blocks and (
            asked.weight not in ("auto", 0) or asked.smoothing != 1
        ):
            option = "--smoothing" if asked.weight == "auto" else "--tv"
            notes.append(Note(f"{option} has no effect with --prior none", "unused"))
        if asked.bounds is not None and asked.constraint == "none":
            notes.append(
                Note("--allow-negative has no effect with --bounds, which set the range", "unused")
            )
        if asked.image_shape and asked.margins is None and any(settled.margins or ()):
            grid = " × ".join(map(str, settled.grid))
            text = f"the object is larger than the image asked for, so {grid} voxels are solved and cropped"
            notes.append(Note(text))
        return tuple(notes)

    def _layout(
        self,
        model: Model,
        geometry: Geometry,
        shape: tuple[int, ...],
        needs: Footprint,
        budget: int,
    ) -> Layout:
        """Slabs are for one volume that is shared, or was begun so, or exceeds the budget."""
        stack = len(shape) == 3 and len(model.grid) == 2
        undivided = Layout.SLICES if stack else Layout.WHOLE
        in_slabs = bool(self.resources.ranks or (self.begun and self.begun.in_slabs))
        if self.begun and not self.begun.in_slabs:
            if in_slabs:
                raise InputError("this run began on one device, so it cannot go on with --devices")
            return undivided
        if len(shape) != 3 or stack:
            if in_slabs and self.needs_whole:
                raise InputError(f"{self.needs_whole} needs the whole volume on one device")
            if in_slabs:
                raise InputError(
                    "these slices are problems of their own: use the batch command, or add --tv-3d"
                    if stack
                    else f"only one volume is solved in slabs, not data of shape {shape}"
                )
            return undivided
        if not in_slabs and needs.whole() <= budget:
            return undivided
        if (obstacle := self._obstacle_to_slabs(geometry)) is None:
            return Layout.SLABS
        if in_slabs or needs.whole() > (
            self.resources.memory or free_memory(self.resources.device)
        ):
            raise InputError(
                f"{obstacle} needs the whole volume on one device, which takes {size_text(needs.whole())} "
                "of memory; it cannot be solved in slabs"
            )
        return undivided

    def _obstacle_to_slabs(self, geometry: Geometry) -> str | None:
        method = self.method
        sampling, rule = resolve_sampling(method.sampling), resolve_rule(method.steps)
        obstacles = {
            self.needs_whole: self.needs_whole is not None,
            f"the prior {self.model.prior}": PRIORS[self.model.prior].slab_arrays is None,
            f"a {type(geometry).__name__}": not geometry.built_in,
            "a start other than FBP or zero": not (method.starts_from_fbp or method.start is None),
            f"the sampling {sampling!r}, which reads the iterates,": not sampling.suits_slabs(),
            f"the step rule {rule!r} (--steps)": not rule.suits_slabs(),
        }
        if len(self.resources.ranks) > 1:  # each process makes them anew from their names
            obstacles["a sampling with no registered name"] = (
                name_of_sampling(method.sampling) is None
            )
            obstacles["a step rule with no registered name"] = name_of_rule(method.steps) is None
        return next((what for what, present in obstacles.items() if present), None)


def _cut(plan: Plan, rows: Rows, subset_views: int) -> Cut:
    """As few slabs and bands as the memory of each rank allows."""
    needs, budget, ranks = plan.footprint, plan.budget, len(plan.resources.ranks) or 1
    slices = needs.grid[0]
    if ranks > min(slices, rows.count):
        raise InputError(f"{ranks} devices cannot share {slices} slices and {rows.count} rows")

    def evenly(size: int, most: int) -> list[int]:
        count = min(ranks * math.ceil(size / max(most, 1) / ranks), size)
        return (np.arange(count + 1) * size // count).tolist()

    row_bytes = needs.itemsize * math.prod(needs.data) / rows.count
    bands = evenly(rows.count, int(plan.resources.reading_budget() / (rows.cost * row_bytes)))
    if needs.resident(ranks, ranks, subset_views) <= budget:
        return Cut(evenly(slices, slices), bands)
    if (thickness := needs.thickest_slab(budget, subset_views)) < min(_THINNEST_SLAB, slices):
        raise InputError(
            f"the thinnest slab needs {size_text(needs.one_slab(_THINNEST_SLAB, subset_views))} of memory, "
            f"but there is {size_text(budget)}; raise --memory or --subsets, or use --bin"
        )
    return Cut(evenly(slices, thickness), bands)
