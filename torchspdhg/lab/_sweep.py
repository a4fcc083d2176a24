"""A grid of runs against one certified reference per problem."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchspdhg.arrays.types import ArrayLike, Device
from torchspdhg.base.checks import MAX_SWEEP_RUNS, positive, whole
from torchspdhg.base.files import FilePath, as_path
from torchspdhg.base.plain import plain
from torchspdhg.base.text import write_csv
from torchspdhg.ct import Scan, as_scan, with_emission
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry
from torchspdhg.lab._ranking import ranked, summary, worst
from torchspdhg.lab._settings import AXES, Setting, is_code, listed, sensible, title
from torchspdhg.lab._store import Store
from torchspdhg.lab._subjects import ProblemSubject, ScanSubject, Subject
from torchspdhg.monitors import Distance, Gap
from torchspdhg.operators.partitions import Subsets
from torchspdhg.report import save_figure, sweep_figure
from torchspdhg.solver import Problem, Result, RunView
from torchspdhg.solver.sampling import SamplingLike
from torchspdhg.solver.steps import StepRule

_PRODUCTS = ("sweep.csv", "ranking.csv", "sweep.png", "sweep.pdf")
_USUAL_SUBSETS = (1, 10, 30)
_READINGS = ("epoch", "seconds", "distance", "objective", "gap")
_REFERENCE_EPOCHS, _REFERENCE_CHECKS = 2000, 20


class _LateGap(Gap):
    """Makes the reference outlast the runs by far, or they would be measured against its error."""

    def __init__(self, tol: float, earliest: int) -> None:
        super().__init__(tol, every=_REFERENCE_CHECKS)
        self._earliest = earliest

    def due(self, solver: RunView) -> bool:
        return solver.epoch >= self._earliest and super().due(solver)


@torch.no_grad()
def sweep(
    sinogram: Scan | Problem | ArrayLike,
    geometry: Geometry | None = None,
    *,
    output: FilePath,
    subsets: int | Sequence[Subsets] = _USUAL_SUBSETS,
    sampling: SamplingLike | Sequence[SamplingLike] = "joint",
    partition: str | Sequence[str] = "interleaved",
    steps: StepRule | str | Sequence[StepRule | str] = "auto",
    tv: float | str | Sequence[float | str] = "auto",
    seeds: int | Sequence[int] = (0, 1, 2),
    epochs: int = 40,
    target: float = 0.01,
    reference_tol: float = 1e-4,
    image_shape: tuple[int, ...] | None = None,
    voxel_size: float | None = None,
    fit: str = "least-squares",
    prior: str = "tv",
    bounds: tuple[float | None, float | None] | None = None,
    support: ArrayLike | None = None,
    background: ArrayLike | None = None,
    attenuation: ArrayLike | None = None,
    device: Device | None = None,
    progress: bool = True,
) -> list[dict[str, Any]]:
    """Run every combination of `subsets`, `sampling`, `partition`, `steps` and `tv`, and rank them.

    Each is one value or a list, as `reconstruct` takes them. A combination that makes no sense is skipped
    with a warning. Finished runs are reused, but for those of your own objects and functions.

    Args:
        sinogram: A `Scan`, an array, or any `Problem`. A stack is studied through its middle slice.
        geometry: Where the rays of an array run.
        output: The folder for every reading (`sweep.csv`), the ranking (`ranking.csv`) and the figure
            (`sweep.png`, `sweep.pdf`).
        subsets: Counts or index lists. Each data block of a `Problem` is split so; one that has several
            already is by default left as it is.
        sampling: Names, objects, lists of chances or functions. "pdhg" runs once, with one subset.
        partition: Ways to deal the views into subsets.
        steps: Step rules, or their names.
        tv: The prior's weights. Each has a reference and a ranking of its own.
        seeds: Each combination runs once with each.
        epochs: The length of each run. The reference runs ten times as long, and on to `reference_tol`.
        target: The relative distance from the reference at which a run has arrived.
        reference_tol: The gap that the reference must reach.
        image_shape: As for `reconstruct`, like the next eight. None of them applies to a `Problem`.
        voxel_size: In the unit of the geometry's lengths.
        fit: The data term.
        prior: The regulariser.
        bounds: The image's lowest and highest value.
        support: A mask of the image's shape.
        background: For "poisson": counts added to each ray's mean.
        attenuation: For "poisson": each ray's surviving share.
        device: Where to run.
        progress: Whether to show a bar.

    Returns:
        A row for each combination, ready for `pandas.DataFrame`, by the median seconds to the target.
        `seconds_min` and `seconds_max` give the range over the seeds, and `tied_with` the ranks that
        cannot be told from it.

    Example:
        >>> ridge = tsp.problems.ridge(np.eye(6) + 0.1, np.ones(6), 1.0)
        >>> ranking = tsp.sweep(ridge, output="study", sampling=["joint", "shuffled"], progress=False)
        >>> sorted(row["sampling"] for row in ranking)
        ['joint', 'shuffled']
    """
    epochs, target, output = whole("epochs", epochs), positive("target", target), as_path(output)
    tolerance = positive("reference_tol", reference_tol)
    seeds = [whole("each seed", s, 0) for s in listed(seeds)]
    model: dict[str, Any] = {
        "image_shape": image_shape,
        "voxel_size": voxel_size,
        "fit": fit,
        "prior": prior,
    }
    model |= {"bounds": bounds, "support": support}
    subject: Subject
    if isinstance(sinogram, Problem):
        given = geometry, image_shape, voxel_size, bounds, support, background, attenuation, device
        usual = (fit, prior, listed(tv)) == ("least-squares", "tv", ["auto"])
        if not usual or any(value is not None for value in given):
            raise InputError("a Problem has its own model and device; vary only how it is solved")
        subject = ProblemSubject(sinogram)
        subsets = 1 if subsets is _USUAL_SUBSETS and sinogram.data_count > 1 else subsets
    else:
        scan = with_emission(as_scan(sinogram, geometry), background, attenuation).middle().detach()
        subject = ScanSubject(scan, listed(tv), device, **model)
    is_one_list = all(isinstance(chance, numbers.Real) for chance in listed(sampling))
    grid = [listed(subsets), [sampling] if is_one_list else listed(sampling), listed(steps)]
    grid += [subject.weights, listed(partition)]
    if not 0 < (total := math.prod(map(len, grid)) * len(seeds)) <= MAX_SWEEP_RUNS:
        raise InputError(f"a sweep has 1 to {MAX_SWEEP_RUNS} runs, not {total}")
    settings = sensible(subject, grid)
    store = Store(
        output, subject.stored, subject.options | {"tol": tolerance, "device": device}, _PRODUCTS
    )

    subject.run(tv=subject.weights[0], epochs=1, tol=0)  # loads the kernels outside the timings
    references, histories = dict[Any, Result](), list[list[dict[str, Any]]]()
    with tqdm(total=len(settings), unit="setting", disable=not progress or None) as bar:
        for weight in subject.weights:
            bar.set_description("reference")
            late, most = _LateGap(tolerance, 10 * epochs), 10 * epochs + _REFERENCE_EPOCHS
            solve = functools.partial(
                subject.run, tv=weight, monitors=[late], tol=tolerance, epochs=most
            )
            references[weight] = store.reference({"tv": weight, "epochs": epochs}, solve)
        bar.set_description("runs")
        for setting in settings:
            reference = references[setting.values["tv"]].image
            own = seeds[:1] if setting.is_baseline else seeds
            histories.append(
                [_history(subject, store, setting, reference, seed, epochs) for seed in own]
            )
            bar.update()

    pairs = list(zip(settings, histories, strict=True))
    rows = [
        setting.labels | {"seed": run["seed"]} | dict(zip(_READINGS, values, strict=True))
        for setting, runs in pairs
        for run in runs
        for values in zip(*(plain(run[name]) for name in _READINGS), strict=True)
    ]
    ranking = ranked(
        [
            setting.labels
            | summary(runs, target)
            | {
                "reference_gap": float(references[setting.values["tv"]].gap.max()),
                "proven": setting.proven,
            }
            for setting, runs in pairs
        ]
    )
    write_csv(output / "sweep.csv", list(rows[0]), rows)
    write_csv(output / "ranking.csv", list(ranking[0]), ranking)
    figure = _figure(pairs)
    save_figure(figure, output / "sweep.png", dpi=150)
    save_figure(figure, output / "sweep.pdf")
    return ranking


def _history(
    subject: Subject, store: Store, setting: Setting, reference: Tensor, seed: int, epochs: int
) -> dict[str, Any]:
    method: dict[str, Any] = setting.values | {"seed": seed, "epochs": epochs}
    monitors = [Distance(reference), Gap(0, max(1, epochs // 8))]
    solve = functools.partial(subject.run, monitors=monitors, **method)
    # Version 1 had one partition, and what it called importance is by-norm.
    key = {
        name: value
        for name, value in method.items()
        if (name, str(value)) != ("partition", "interleaved")
    }
    key |= (
        {"revision": 2} if str(setting.labels["sampling"]).lower().startswith("importance") else {}
    )
    found = (
        plain(solve().history) if any(map(is_code, method.values())) else store.history(key, solve)
    )
    missing = [None] * len(found["epoch"])
    readings = {name: [worst(value) for value in found.get(name, missing)] for name in _READINGS}
    return readings | {"epoch": found["epoch"], "seed": seed}


def _figure(pairs: Sequence[tuple[Setting, list[dict[str, Any]]]]) -> Any:
    others = [pair for pair in pairs if not pair[0].is_baseline] or list(pairs)
    varied = [axis for axis in AXES if len({setting.labels[axis] for setting, _ in others}) > 1]
    groups = {
        tuple(title(s.labels, [axis]) for axis in varied or ["subsets"]): runs for s, runs in others
    }
    baselines = [(s, runs) for s, runs in pairs if s.is_baseline and len(others) < len(pairs)]
    extra = [axis for axis in varied if axis in ("steps", "tv")]
    return sweep_figure(
        groups, {tuple(title(s.labels, [axis]) for axis in extra): runs for s, runs in baselines}
    )
