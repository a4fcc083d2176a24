"""Checkpoint files: a NumPy archive of plain arrays, with a header in JSON."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchspdhg.arrays.tensors import as_array
from torchspdhg.base.files import atomic
from torchspdhg.errors import InputError

FORMAT, VERSION = "torchspdhg-checkpoint", 3
_NEEDED = ("version", "digest", "epoch", "steps", "seconds")


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A run's state. `arrays` are named like paths: "x", "y/0", "steps/balance", "monitor/0-Gap/bound"."""

    header: dict[str, Any]
    arrays: dict[str, Any]

    def under(self, prefix: str) -> dict[str, Any]:
        """The arrays whose names start with `prefix`, by the rest of their names."""
        return {
            name.removeprefix(prefix): array
            for name, array in self.arrays.items()
            if name.startswith(prefix)
        }

    def write(self, path: Path) -> None:
        """Write atomically."""
        header = json.dumps({"format": FORMAT, "version": VERSION} | self.header)
        arrays = {name: as_array(values) for name, values in self.arrays.items()}
        with atomic(path) as draft, draft.open("wb") as file:
            np.savez(file, allow_pickle=False, header=header, **arrays)

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        """Read any version up to this one."""
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                if header["format"] != FORMAT or header["version"] > VERSION:
                    raise InputError(
                        f"{path} has format version {header['version']}; upgrade torchspdhg to open it"
                    )
                header |= {name: header[name] for name in _NEEDED}
                names = dict.fromkeys([*archive.files, "probes"])
                return cls(header, {name: archive[name] for name in names if name != "header"})
        except InputError:
            raise
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{path} is not a readable checkpoint: {getattr(error, 'strerror', None) or error}"
            ) from None

    @staticmethod
    def is_one(path: Path) -> bool:
        """Whether the file is a checkpoint of any version, and so may be replaced by another."""
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                return json.loads(str(archive["header"]))["format"] == FORMAT
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            return False
