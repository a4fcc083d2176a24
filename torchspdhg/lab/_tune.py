"""One slice at several weights, priors or centres, judged by held-out views."""

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torchspdhg.arrays.thumbnail import middle_slice
from torchspdhg.arrays.types import ArrayLike, Device
from torchspdhg.base.files import FilePath, as_path, atomic, check_output
from torchspdhg.ct import Model, Scan, as_scan, held_out_error, split, trial_solve, with_emission
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry
from torchspdhg.operators import Radon
from torchspdhg.report import choices_figure, save_figure

_FACTORS = (0.25, 0.5, 1.0, 2.0, 4.0)
_MOST_CHOICES, _EPOCHS = 24, 25


@torch.no_grad()
def tune(
    sinogram: Scan | ArrayLike,
    geometry: Geometry | None = None,
    *,
    output: FilePath,
    tv: Sequence[float | str] | None = None,
    priors: Sequence[str] | None = None,
    centers: Sequence[float] | Mapping[float, float] | None = None,
    background: ArrayLike | None = None,
    attenuation: ArrayLike | None = None,
    device: Device | None = None,
    overwrite: bool = False,
    **model: object,
) -> list[dict[str, Any]]:
    """Solve the middle slice for every combination of `tv`, `priors` and `centers`, less some views.

    Returns a row for each choice, with its "held_out_error" and whether it is "recommended".

    Args:
        sinogram: A `Scan`, or line integrals of shape `(…, views, bins)` or `(…, views, rows, bins)`.
        geometry: Where the rays of an array run.
        output: The folder for `tune.png`, and for the recommended choice as `tune.toml`, which
            `--config` takes.
        tv: Weights to compare. With no choices at all, it tries five around the validated one.
        priors: Names of priors to compare.
        centers: Bins of the rotation axis to compare, or a mapping from each label to its bin.
        background: Emission counts that are added to each ray's mean: a number, or an array that
            broadcasts over the rays.
        attenuation: The share of each ray's emitted photons that is counted, likewise.
        device: "auto", "cpu", "cuda" and so on; by default where the data are.
        overwrite: Whether to replace existing files.
        **model: `image_shape`, `voxel_size`, `fit`, `prior`, `bounds` and `support`, as for
            `reconstruct`.
    """
    scan = with_emission(as_scan(sinogram, geometry), background, attenuation).middle()
    output = as_path(output)
    if unknown := set(model) - {"image_shape", "voxel_size", "fit", "prior", "bounds", "support"}:
        raise InputError(f"tune has no option {min(unknown)!r}")
    if centers is not None and scan.geometry.rotating() is None:
        raise InputError("centers need a geometry that is given by angles")
    base, products = Model.from_options(model), (output / "tune.png", output / "tune.toml")
    bins: dict[Any, Any] = (
        {None: None}
        if centers is None
        else dict(centers)
        if isinstance(centers, Mapping)
        else {c: c for c in centers}
    )
    factors = _FACTORS if tv is None and priors is None and centers is None else (1.0,)
    weights = tv if tv is not None else ["validate" if centers is None else "auto"]
    wanted = [
        base.replace(prior=p, weight=w)
        for p in ([base.prior] if priors is None else priors)
        for w in weights
    ]
    if not 0 < (count := len(wanted) * len(bins) * len(factors)) <= _MOST_CHOICES:
        raise InputError(f"tune shows 1 to {_MOST_CHOICES} choices, not {count}")
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write in {output}: {error.strerror}") from None
    for path in products:
        check_output(path, overwrite)
    rows, images = list[dict[str, Any]](), list[np.ndarray]()
    for settled, factor, label in itertools.product(
        [one.settled(scan) for one in wanted], factors, bins
    ):
        weight = float(f"{factor * float(torch.tensor(settled.weight)):.3g}")
        placed = (
            scan
            if label is None
            else scan.replace(geometry=scan.geometry.replace(center=bins[label]))
        )
        image, score = _judged(placed, settled.replace(weight=weight), device)
        rows.append(
            {"prior": settled.prior, "tv": weight}
            | ({} if label is None else {"center": label})
            | {"held_out_error": score}
        )
        images.append(image)
    # Validation allows for the grid's error too, which held-out views cannot show.
    best = (
        rows[factors.index(1)]
        if len(factors) > 1
        else min(rows, key=lambda row: row["held_out_error"])
    )
    choice = {name: value for name, value in best.items() if name != "held_out_error"} | {
        "fit": base.fit
    }
    rows = [row | {"recommended": row is best} for row in rows]
    save_figure(choices_figure(rows, images), products[0], overwrite)
    with atomic(products[1], overwrite) as draft:
        lines = (
            f"{name} = {json.dumps(value)}\n" for name, value in ({"version": 1} | choice).items()
        )
        draft.write_text("".join(lines), encoding="utf-8")
    return rows


def _judged(scan: Scan, model: Model, device: Device | None) -> tuple[np.ndarray, float]:
    seen, held = split(scan)
    # The weight that suits fewer views is smaller.
    model = model.replace(
        weight=torch.tensor(model.weight) * (len(seen.geometry) / len(scan.geometry)) ** 0.5
    )
    solver = trial_solve(model.problem(seen, device=device), _EPOCHS, start=model.start(seen))
    image = solver.problem.image(solver.x)
    projection = Radon(held.geometry, model.grid, model.voxel_size)(image)
    return middle_slice(model.cropped(image)), held_out_error(model.stand_in(held), projection)
