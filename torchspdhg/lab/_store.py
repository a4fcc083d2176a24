"""A sweep's finished runs, kept so that it can resume."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchspdhg.arrays.tensors import as_array
from torchspdhg.base.files import atomic, check_output
from torchspdhg.base.plain import plain
from torchspdhg.ct import Scan
from torchspdhg.errors import InputError
from torchspdhg.io import load_result, save
from torchspdhg.solver import Result

VERSION = 1


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(plain(parts)).encode()).hexdigest()[:16]


class Store:
    """Files named by the data and the settings that made them, so a change never reuses one."""

    def __init__(
        self, output: Path, scan: Scan | str, shared: dict[str, Any], products: tuple[str, ...]
    ) -> None:
        if isinstance(scan, str):  # which stands for a whole problem
            self._problem = _digest(scan, shared)
        else:
            arrays = b"".join(as_array(values).tobytes() for values in scan.arrays().values())
            self._problem = _digest(
                hashlib.sha256(arrays).hexdigest(), scan.geometry.arguments(), shared
            )
        self._folder = output / "runs"
        try:
            for name in products if output.is_dir() and not self._folder.is_dir() else ():
                if (output / name).exists():
                    raise InputError(
                        f"{output / name} exists and is not from a sweep; choose another folder"
                    )
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot write in {output}: {error.strerror}") from None
        check_output(output / products[0], overwrite=True)

    def reference(self, settings: dict[str, Any], solve: Callable[[], Result]) -> Result:
        """The stored result, or a new one."""
        path = self._folder / f"reference-{_digest(self._problem, settings)}.h5"
        if not path.exists():
            save(solve(), path)
        return load_result(path)

    def history(
        self, settings: dict[str, Any], solve: Callable[[], Result]
    ) -> dict[str, list[Any]]:
        """The stored history of a run, or a new one. Skipped readings are `None`."""
        path = self._folder / f"run-{_digest(self._problem, settings)}.json"
        if not path.exists():
            record = {"version": VERSION, "settings": settings, "history": solve().history}
            with atomic(path) as draft:
                draft.write_text(json.dumps(plain(record)), encoding="utf-8")
        try:
            record = json.loads(path.read_bytes())
            version, history = record["version"], record["history"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged; remove it to repeat that run") from None
        if version != VERSION:
            raise InputError(f"{path} has format version {version}; upgrade torchspdhg to open it")
        return history
