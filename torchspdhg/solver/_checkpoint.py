"""Checkpoint files: a NumPy archive of plain arrays, with a header in JSON."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchspdhg.base.files import atomic
from torchspdhg.errors import InputError

FORMAT, VERSION = "torchspdhg-checkpoint", 2
_NEEDED = ("version", "digest", "epoch", "steps", "seconds")


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """`arrays` are named like paths: "x", "y/0", "steps/balance", "monitor/0-Gap/bound"."""

    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def under(self, prefix: str) -> dict[str, np.ndarray]:
        """The arrays whose names start with `prefix`, by the rest of their names."""
        return {
            name.removeprefix(prefix): array
            for name, array in self.arrays.items()
            if name.startswith(prefix)
        }

    def write(self, path: Path) -> None:
        """Write atomically."""
        header = json.dumps({"format": FORMAT, "version": VERSION} | self.header)
        with atomic(path) as draft, draft.open("wb") as file:
            np.savez(file, allow_pickle=False, header=header, **self.arrays)

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        """Any version up to this one."""
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                if header["format"] != FORMAT or header["version"] > VERSION:
                    raise InputError(
                        f"{path} has format version {header['version']}; upgrade torchspdhg to open it"
                    )
                header |= {name: header[name] for name in _NEEDED}
                names = dict.fromkeys([*archive.files, "probes", "x", "z", "z_ahead"])
                return cls(header, {n: archive[n] for n in names})
        except InputError:
            raise
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{path} is not a readable checkpoint: {getattr(error, 'strerror', None) or error}"
            ) from None


class Outline(NamedTuple):
    """What a checkpoint tells of its run before the problem is built.

    `weight` is that of TV, if the run began under version 1, whose automatic weight was another.
    """

    version: int
    blocks: int
    shape: tuple[int, ...]
    weight: Any = None


def outline_of(path: Path) -> Outline:
    """Defaults change between releases, and a resumed run must keep those that it began with."""
    stored = Checkpoint.read(path)
    version, blocks = stored.header["version"], len(stored.under("y/"))
    weight = (
        _weight_of_version_1(stored, blocks)
        if version == 1
        else stored.header["settings"].get("kept_tv")
    )
    return Outline(version, blocks, stored.arrays["x"].shape, weight)


def _weight_of_version_1(stored: Checkpoint, blocks: int) -> Any:
    """A probe holds the sum of the items' weights, and their longest duals show how it is shared."""
    x = stored.arrays["x"]
    dual = stored.arrays.get(f"y/{blocks - 1}")
    probes = stored.arrays["probes"]
    if dual is None or dual.ndim != x.ndim + 1 or len(probes) < 2 * blocks + 2:
        return None
    ndim = 2 if dual.shape[-3] == 2 and dual.shape[:-3] == x.shape[:-2] else 3
    total = probes[-2 * blocks - 2]
    longest = np.linalg.norm(dual, axis=-1 - ndim).max(tuple(range(-ndim, 0)))
    if not longest.ndim or abs(longest.sum() / total - 1) > 1e-4:
        return float(f"{total:.6g}")
    return (longest * total / longest.sum()).tolist()
