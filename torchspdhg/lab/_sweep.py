"""A grid of runs against one certified reference per problem."""

import functools
import itertools
import math
import numbers
import statistics
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from torchspdhg.arrays.types import ArrayLike, Device
from torchspdhg.base.checks import MAX_SWEEP_RUNS, positive, whole
from torchspdhg.base.files import FilePath, as_path
from torchspdhg.base.text import write_csv
from torchspdhg.ct import Model, Scan, as_scan, reconstruct, with_emission
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry
from torchspdhg.lab._store import Store
from torchspdhg.monitors import Distance, Gap
from torchspdhg.operators.partitions import Subsets
from torchspdhg.report import save_figure, sweep_figure
from torchspdhg.solver import Result, RunView
from torchspdhg.solver import sampling as samplings
from torchspdhg.solver import steps as step_rules
from torchspdhg.solver.sampling import SamplingLike
from torchspdhg.solver.steps import StepRule

_PRODUCTS = ("sweep.csv", "ranking.csv", "sweep.png", "sweep.pdf")
_AXES = ("subsets", "sampling", "steps", "tv")
_READINGS = ("epoch", "seconds", "distance", "objective", "gap")
_REFERENCE_EPOCHS, _REFERENCE_CHECKS = 2000, 20


class _LateGap(Gap):
    """Makes the reference outlast the runs by far, or they would be measured against its error."""

    def __init__(self, tol: float, earliest: int) -> None:
        super().__init__(tol, every=_REFERENCE_CHECKS)
        self._earliest = earliest

    def due(self, solver: RunView) -> bool:
        return solver.epoch >= self._earliest and super().due(solver)


def sweep(
    sinogram: Scan | ArrayLike,
    geometry: Geometry | None = None,
    *,
    output: FilePath,
    subsets: int | Sequence[Subsets] = (1, 10, 30),
    sampling: SamplingLike | Sequence[SamplingLike] = "joint",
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
    """Run every combination of `subsets`, `sampling`, `steps`, `tv` and `seeds`, and rank them.

    Each is one value or a list, as `reconstruct` takes them; a stack is studied through its middle
    slice. The folder `output` receives every reading (`sweep.csv`), the ranking (`ranking.csv`) and
    a figure (`sweep.png`, `sweep.pdf`). Finished runs are reused, so an interrupted sweep resumes.

    Returns the ranking: for each weight, by the median seconds to come within `target` of the
    reference, which runs ten times as long, and on to a certified gap of `reference_tol`.
    """
    scan, output = (
        with_emission(as_scan(sinogram, geometry), background, attenuation).middle(),
        as_path(output),
    )
    epochs, target = whole("epochs", epochs), positive("target", target)
    shared: dict[str, Any] = {"image_shape": image_shape, "voxel_size": voxel_size}
    # Only what departs from the default is stored, so that earlier sweeps are still found.
    chosen, usual = (
        Model(fit=fit, prior=prior, bounds=bounds, support=support).to_dict(),
        Model().to_dict(),
    )
    shared |= {name: value for name, value in chosen.items() if value != usual[name]}
    is_one_list = all(isinstance(chance, numbers.Real) for chance in _values(sampling))
    grid: list[list[Any]] = [
        _values(subsets),
        [sampling] if is_one_list else _values(sampling),
        _values(steps),
        _values(tv),
    ]
    seeds = [whole("each seed", seed, 0) for seed in _values(seeds)]
    if not 0 < (total := math.prod(map(len, grid)) * len(seeds)) <= MAX_SWEEP_RUNS:
        raise InputError(f"a sweep has 1 to {MAX_SWEEP_RUNS} runs, not {total}")
    settled = [Model(weight=weight, **shared).settled(scan) for weight in grid[-1]]
    models: dict[Any, Model] = {model.weight: model for model in settled}
    grid[-1] = [model.weight for model in settled]
    combinations = [dict(zip(_AXES, values, strict=True)) for values in itertools.product(*grid)]
    proven: dict[str, bool] = {}
    for combination in combinations:
        proven[_label(combination["sampling"])] = _check(scan, models, combination, device)
    store = Store(
        output,
        scan,
        shared | {"tol": positive("reference_tol", reference_tol), "device": device},
        _PRODUCTS,
    )

    def run(tv: float, **method: Any) -> Result:
        return reconstruct(scan, model=models[tv], device=device, mend=False, **method)

    run(tv=grid[-1][0], epochs=1, tol=0)  # loads the kernels outside the timings
    references: dict[float, Result] = {}
    groups: dict[tuple[Any, ...], list[dict[str, Any]]] = defaultdict(list)
    with tqdm(total=total, unit="run", disable=not progress or None) as bar:
        for weight in grid[-1]:
            bar.set_description(f"reference for tv={weight:g}")
            late, most = _LateGap(reference_tol, 10 * epochs), 10 * epochs + _REFERENCE_EPOCHS
            solve = functools.partial(
                run, tv=weight, monitors=[late], tol=reference_tol, epochs=most
            )
            references[weight] = store.reference({"tv": weight, "epochs": epochs}, solve)
        bar.set_description("runs")
        for combination, seed in itertools.product(combinations, seeds):
            monitors = [Distance(references[combination["tv"]].image), Gap(0, max(1, epochs // 8))]
            settings = combination | {"seed": seed, "epochs": epochs}
            history = store.history(settings, functools.partial(run, monitors=monitors, **settings))
            groups[tuple(map(_label, combination.values()))].append(history | {"seed": seed})
            bar.update()
    rows = [
        dict(zip((*_AXES, "seed", *_READINGS), (*key, history["seed"], *values), strict=True))
        for key, histories in groups.items()
        for history in histories
        for values in zip(*(history[name] for name in _READINGS), strict=True)
    ]
    ranking = _ranked(groups, references, proven, target)
    write_csv(output / "sweep.csv", list(rows[0]), rows)
    write_csv(output / "ranking.csv", list(ranking[0]), ranking)
    varied = [axis for axis, values in enumerate(grid) if len(values) > 1] or [0]
    forms = ("{} subsets", "{}", "{} steps", "tv = {:g}")
    figure = sweep_figure(
        {
            tuple(
                forms[a].format(key[a]).replace("1 subsets", "1 subset", key[a] == 1)
                for a in varied
            ): h
            for key, h in groups.items()
        }
    )
    save_figure(figure, output / "sweep.png", dpi=200)
    save_figure(figure, output / "sweep.pdf")
    return ranking


def _values(choice: Any) -> list[Any]:
    return list(choice) if isinstance(choice, list | tuple | range | np.ndarray) else [choice]


def _label(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray):
        return "/".join(
            f"{item:g}" if isinstance(item, numbers.Real) else str(item) for item in value
        )
    return value if isinstance(value, str | numbers.Real) else repr(value)


def _check(scan: Scan, models: dict[Any, Model], combination: dict[str, Any], device: Any) -> bool:
    """Raise now what the run would raise hours later. Returns whether theory covers its draws."""
    problem = models[combination["tv"]].problem(scan, combination["subsets"], device=device)
    sampling, rule = (
        samplings.resolve(combination["sampling"]),
        step_rules.resolve(combination["steps"]),
    )
    schedule = sampling.schedule(problem)
    if not isinstance(rule, step_rules.Auto | step_rules.Paper):  # which suit every problem
        rule.sizes(problem, schedule)
    return sampling.proven and schedule.order is None


def _ranked(
    groups: dict[tuple[Any, ...], list[dict[str, Any]]],
    references: dict[float, Result],
    proven: dict[str, bool],
    target: float,
) -> list[dict[str, Any]]:
    def first(history: dict[str, Any], clock: str) -> float:
        pairs = zip(history[clock], history["distance"], strict=True)
        return next(
            (time for time, distance in pairs if distance is not None and distance <= target),
            math.inf,
        )

    def last(history: dict[str, Any], name: str) -> float:
        return math.inf if history[name][-1] is None else history[name][-1]

    rows = [
        dict(zip(_AXES, key, strict=True))
        | {
            f"{name}_to_target": statistics.median(first(h, clock) for h in runs)
            for name, clock in (("epochs", "epoch"), ("seconds", "seconds"))
        }
        | {
            f"final_{name}": statistics.median(last(h, name) for h in runs)
            for name in ("distance", "gap")
        }
        | {"reference_gap": float(references[key[-1]].gap), "proven": proven[key[1]]}
        for key, runs in groups.items()
    ]
    rows.sort(key=lambda row: (row["tv"], row["seconds_to_target"], row["final_distance"]))
    return [
        {"rank": rank} | row
        for _, same in itertools.groupby(rows, lambda row: row["tv"])
        for rank, row in enumerate(same, 1)
    ]
