"""Checkpoints: a NumPy archive of a solver's state, with a version and a fingerprint of its problem."""

import hashlib
import json
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array
from torchspdhg.base.files import atomic
from torchspdhg.errors import InputError
from torchspdhg.functionals import TVProx
from torchspdhg.operators.norms import seeded_normal

if TYPE_CHECKING:
    from torchspdhg.solver._spdhg import SPDHG

FORMAT, VERSION = "torchspdhg-checkpoint", 1


def _digest(solver: "SPDHG") -> str:
    """The draws and the shapes, which must match exactly."""
    shapes = [tuple(v.shape) for v in (solver.x, *solver.y)]
    return hashlib.sha256(
        json.dumps([shapes, solver._seed, str(solver.x.dtype)]).encode()
    ).hexdigest()


def _probes(solver: "SPDHG") -> np.ndarray:
    """Numbers that change with the data, operators, sampling or steps, and hardly with rounding."""
    problem = solver.problem
    image, found = (
        seeded_normal(problem.shape, solver.x),
        [solver.probabilities.min(), solver._sizes._tau.min()],
    )
    tensors = [t for f in (problem.g, *(block.f for block in problem.blocks)) for t in f._tensors()]
    for values in (*tensors, *(block.A(image) for block in problem.blocks)):
        values = values.detach().nan_to_num(0, 1, -1)
        found += [
            values.abs().sum(),
            (values * seeded_normal(tuple(values.shape), values, 1).sign().clamp(min=0))
            .abs()
            .sum(),
        ]
    return np.array([float(value) for value in found])


def save(solver: "SPDHG", path: Path) -> None:
    """Write all that the next epoch depends on."""
    if solver._pending is not None:
        raise InputError("a checkpoint can be saved only between epochs")
    state = solver._state
    arrays = {"x": state.x, "z": state.z, "z_ahead": state.z_ahead} | {
        f"y/{n}": y for n, y in enumerate(state.y)
    }
    arrays |= {f"steps/{name}": value for name, value in solver._sizes.memory.items()}
    for number, monitor in enumerate(solver._monitors):
        arrays |= {
            f"monitor/{number}-{type(monitor).__name__}/{name}": value
            for name, value in monitor.memory.items()
        }
    if isinstance(solver._g, TVProx) and solver._g.dual is not None:
        arrays["prox"] = solver._g.dual
    header = {
        "format": FORMAT,
        "version": VERSION,
        "digest": _digest(solver),
        "epoch": state.epoch,
        "steps": state.steps,
        "seconds": solver._seconds,
    }
    contents = {name: as_array(value) for name, value in arrays.items()} | {
        f"history/{n}": v for n, v in solver.history.items()
    }
    if solver._fingerprint is None:
        solver._fingerprint = _probes(solver)
    with atomic(path) as draft, draft.open("wb") as file:
        np.savez(
            file,
            allow_pickle=False,
            header=json.dumps(header),
            probes=solver._fingerprint,
            **contents,
        )


def restore(solver: "SPDHG", path: Path) -> None:
    """Check the file, and only then change the solver."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            if header["format"] != FORMAT or header["version"] > VERSION:
                raise InputError(
                    f"{path} has format version {header['version']}; upgrade torchspdhg to open it"
                )
            contents = dict(archive.items())
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is not a readable checkpoint: {getattr(error, 'strerror', None) or error}"
        ) from None
    probes = _probes(solver)
    if (
        header["digest"] != _digest(solver)
        or probes.shape != contents["probes"].shape
        or not np.allclose(probes, contents["probes"], 1e-4, 0)
    ):
        raise InputError(
            f"{path} belongs to other data or other settings; remove it, or repeat the first run's settings"
        )

    def placed(name: str) -> Tensor:
        tensor = torch.from_numpy(contents[name])
        return (
            tensor.to(solver.x.device) if tensor.ndim or not name.startswith("monitor/") else tensor
        )

    def under(prefix: str) -> dict[str, str]:
        return {name.removeprefix(prefix): name for name in contents if name.startswith(prefix)}

    state = solver._state
    state.x, state.z, state.z_ahead = placed("x"), placed("z"), placed("z_ahead")
    state.y = [placed(f"y/{number}") for number in range(len(state.y))]
    state.epoch, state.steps, solver._pending, solver._monitors = (
        header["epoch"],
        header["steps"],
        None,
        [],
    )
    solver._seconds = header["seconds"]
    solver._sizes.remember({short: placed(name) for short, name in under("steps/").items()})
    for short, name in under("monitor/").items():
        solver._restored.setdefault(short.partition("/")[0], {})[short.partition("/")[2]] = placed(
            name
        )
    if isinstance(solver._g, TVProx) and "prox" in contents:
        solver._g.dual = placed("prox")
    columns = {short: contents[name] for short, name in under("history/").items()}
    solver._records = [
        dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
    ]
