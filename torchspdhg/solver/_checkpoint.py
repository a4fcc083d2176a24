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
    """What a checkpoint tells of its run before the problem is built."""

    version: int
    blocks: int
    shape: tuple[int, ...]


def outline_of(path: Path) -> Outline:
    """Defaults change between releases, and a resumed run must keep those that it began with."""
    stored = Checkpoint.read(path)
    return Outline(stored.header["version"], len(stored.under("y/")), stored.arrays["x"].shape)
