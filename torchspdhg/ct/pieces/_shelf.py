"""Where the pieces of the arrays are kept: in memory, or in plain files of raw values.

A checkpoint costs no copy. It freezes one generation's folder, and later writes go to the next.
"""

import math
import os
import shutil
from pathlib import Path

import torch
from torch import Tensor

from torchspdhg.arrays.devices import return_freed_memory
from torchspdhg.errors import TorchspdhgError

#: Roles that never change, and those that a checkpoint can do without.
FIXED, SCRATCH = "data", "proof"


def write_values(path: Path, values: Tensor, at: int | None = None) -> None:
    """Write over the file in place, which spares the disk a new allocation."""
    try:
        with path.open("r+b" if path.exists() else "wb") as file:
            file.seek((at or 0) * values.itemsize)
            file.write(values.contiguous().cpu().numpy().reshape(-1).data)
    except OSError as error:
        raise TorchspdhgError(f"cannot write {path}: {error.strerror}") from None


def read_values(path: Path, out: Tensor, at: int = 0) -> Tensor:
    """Fill a contiguous tensor, from entry `at` on."""
    host = out if out.device.type == "cpu" else torch.empty_like(out, device="cpu")
    with path.open("rb") as file:
        file.seek(at * out.itemsize)
        if file.readinto(host.numpy().reshape(-1).data) != out.nbytes:
            raise TorchspdhgError(f"{path} is cut short; remove its checkpoint and start again")
    return out if host is out else out.copy_(host)


def flush(path: Path) -> None:
    """Wait until the file is on the disk."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


class Shelf:
    """Pieces by role and key, which are zero until they are first put. If `resident`, they stay in memory."""

    def __init__(self, folder: Path, like: Tensor, resident: bool, generation: int) -> None:
        self._folder = folder
        self._like = like
        self._resident = resident
        self.generation = generation
        self._held: dict[tuple[str, str], Tensor] = {}
        self._buffers: dict[str, Tensor] = {}
        self._written: set[tuple[str, str]] = set()

    def _path(self, role: str, key: str, generation: int) -> Path:
        shared = next((kind for kind in (FIXED, SCRATCH) if role.startswith(kind)), None)
        return self._folder / (shared or str(generation)) / f"{role}-{key}"

    def _source(self, role: str, key: str) -> Path | None:
        if (role, key) in self._written:
            return self._path(role, key, self.generation + 1)
        kept = not role.startswith(SCRATCH) and (role.startswith(FIXED) or self.generation > 0)
        return self._path(role, key, self.generation) if kept else None

    def blank(self, role: str, key: str, shape: tuple[int, ...]) -> Tensor:
        """Room for a piece, holding any finite values. It serves until the role is next asked for."""
        if self._resident:
            if (role, key) not in self._held:
                self._held[role, key] = self._like.new_zeros(shape)
            return self._held[role, key]
        if self._like.device.type != "cpu":  # whose own allocator reuses memory
            return self._like.new_zeros(shape)
        size = math.prod(shape)
        if role not in self._buffers or len(self._buffers[role]) < size:
            self._buffers.pop(role, None)
            return_freed_memory()
            self._buffers[role] = self._like.new_zeros(size)
        return self._buffers[role][:size].view(shape)

    def get(self, role: str, key: str, shape: tuple[int, ...]) -> Tensor:
        """The piece, likewise."""
        if (role, key) in self._held:
            return self._held[role, key]
        out, source = self.blank(role, key, shape), self._source(role, key)
        return out.zero_() if source is None else read_values(source, out)

    def put(self, role: str, key: str, values: Tensor) -> None:
        """Keep a piece."""
        if self._resident:
            self._held[role, key] = values
        else:
            self._store(role, key, values)

    def _store(self, role: str, key: str, values: Tensor) -> None:
        (path := self._path(role, key, self.generation + 1)).parent.mkdir(exist_ok=True)
        write_values(path, values)
        self._written.add((role, key))

    def layer(self, role: str, key: str, shape: tuple[int, ...], index: int) -> Tensor:
        """One slice of a piece that was put, or of its first component."""
        if self._resident:
            return self._held[role, key].view(-1, *shape[-2:])[index]
        out = self._like.new_empty(shape[-2:])
        return read_values(self._path(role, key, self.generation + 1), out, index * out.numel())

    def set_layer(self, role: str, key: str, index: int, values: Tensor) -> None:
        """Replace such a slice."""
        if self._resident:
            self._held[role, key].view(-1, *values.shape)[index] = values
        else:
            write_values(self._path(role, key, self.generation + 1), values, index * values.numel())

    def free_buffers(self, but: list[str]) -> None:
        """Give back the room of all other roles."""
        self._buffers = {role: room for role, room in self._buffers.items() if role in but}

    def drop(self, prefix: str) -> None:
        """Forget the scratch roles that begin so."""
        for role, key in [
            name for name in (*self._held, *self._written) if name[0].startswith(prefix)
        ]:
            self._held.pop((role, key), None)
            self._written.discard((role, key))
            self._path(role, key, 0).unlink(missing_ok=True)

    def freeze(self) -> None:
        """Bring what this rank changed safely onto the disk, as the next generation."""
        for (role, key), values in self._held.items():
            if not role.startswith((FIXED, SCRATCH)):
                self._store(role, key, values)
        for role, key in self._written:
            flush(self._path(role, key, self.generation + 1))
        self._written.clear()
        self.generation += 1

    def inherit(self) -> None:
        """Once all ranks have frozen theirs, add the pieces that none of them changed."""
        before, now = (self._folder / str(self.generation - back) for back in (1, 0))
        now.mkdir(exist_ok=True)
        for path in before.iterdir() if before.is_dir() else ():
            try:
                os.link(path, now / path.name)
            except FileExistsError:
                continue
            except OSError:  # a disk with no links
                if not (now / path.name).exists():
                    flush(Path(shutil.copy(path, now)))
