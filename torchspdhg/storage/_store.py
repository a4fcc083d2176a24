"""Where the pieces of arrays are kept: in memory, or in plain files of raw values in a work folder.

The folder is its own checkpoint, which costs no copy. Its numbered subfolders are generations. A checkpoint
freezes one, `state.json` names it, and later writes go to the next.
"""

import json
import math
import os
import shutil
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor

from torchspdhg.arrays.devices import return_freed_memory
from torchspdhg.base.files import remove, write_json
from torchspdhg.errors import InputError, TorchspdhgError

#: The subfolders for the scan, which never changes, and for arrays that no checkpoint needs.
DATA, SCRATCH = "data", "scratch"
_STATE, _STATE_VERSION = "state.json", 2


def write_values(path: Path, values: Tensor) -> None:
    """Write over the file in place, which spares the disk a new allocation."""
    try:
        path.parent.mkdir(exist_ok=True)
        with path.open("r+b" if path.exists() else "wb") as file:
            file.write(values.contiguous().cpu().numpy().reshape(-1).data)
    except OSError as error:
        raise TorchspdhgError(f"cannot write {path}: {error.strerror}") from None


def read_values(path: Path, out: Tensor, at: int = 0) -> Tensor:
    """Fill a contiguous tensor, from the file's entry `at` on."""
    host = out if out.device.type == "cpu" else torch.empty_like(out, device="cpu")
    try:
        with path.open("rb") as file:
            file.seek(at * out.itemsize)
            complete = file.readinto(host.numpy().reshape(-1).data) == out.nbytes
    except FileNotFoundError:
        complete = False
    if not complete:
        raise InputError(f"{path} is missing or cut short; remove its checkpoint and start again")
    return out if host is out else out.copy_(host)


def flush(path: Path) -> None:
    """Wait until the file is on the disk."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def last_generation(folder: Path) -> tuple[int, int]:
    """The generation of a work folder's last checkpoint and its epoch, or zeros if there is none."""
    try:
        state = json.loads((folder / _STATE).read_bytes())
        return int(state["generation"]), int(state["epoch"])
    except FileNotFoundError:
        return 0, 0
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder / _STATE} is damaged ({getattr(error, 'strerror', None) or error}), so the run "
            f"cannot go on; remove {folder} and start again"
        ) from None


class Store:
    """The pieces of one rank, by file name. A piece is zero until it is first put.

    If `resident`, they stay in memory, and reach the disk only for a checkpoint. Otherwise each is read when it
    is asked for, and `traffic` counts the bytes read and written.
    """

    def __init__(self, folder: Path, like: Tensor, resident: bool) -> None:
        self.folder, self.like, self.resident, self.traffic = folder, like, resident, 0
        self.generation, _ = last_generation(folder)
        self._held: dict[str, Tensor] = {}
        self._frozen: set[str] = set()  # their values are in the last checkpoint
        self._written: set[str] = set()  # theirs are in the next generation, or among the scratch
        self._buffers: dict[str, Tensor] = {}
        self._in_use: set[str] = set()

    def _writable(self, name: str) -> Path:
        home = SCRATCH if name.startswith(SCRATCH) else str(self.generation + 1)
        return self.folder / home / name

    def _source(self, name: str) -> Path | None:
        if name in self._written:
            return self._writable(name)
        return self.folder / str(self.generation) / name if name in self._frozen else None

    def _read(self, path: Path, out: Tensor, at: int = 0) -> Tensor:
        self.traffic += out.nbytes
        return read_values(path, out, at)

    def _write(self, name: str, values: Tensor) -> None:
        if name not in self._written:  # a failed checkpoint may have left a link to the last one
            self._writable(name).unlink(missing_ok=True)
        write_values(self._writable(name), values)
        self._written.add(name)
        self.traffic += values.nbytes

    def _room(self, shape: tuple[int, ...], buffer: str | None) -> Tensor:
        """A device's own allocator reuses memory, but glibc's would fragment it beyond the budget."""
        if buffer is None or self.resident or self.like.device.type != "cpu":
            return self.like.new_zeros(shape)
        size = math.prod(shape)
        if buffer not in self._buffers or len(self._buffers[buffer]) < size:
            self._buffers = {
                name: room
                for name, room in self._buffers.items()
                if name in self._in_use - {buffer}
            }
            return_freed_memory()
            self._buffers[buffer] = self.like.new_zeros(size)
        self._in_use.add(buffer)
        return self._buffers[buffer][:size].view(shape)

    def end_pass(self) -> None:
        """Give back the buffers that this pass did not use."""
        self._buffers = {name: self._buffers[name] for name in self._in_use & set(self._buffers)}
        self._in_use = set()

    def get(
        self, name: str, shape: tuple[int, ...], buffer: str | None = None, blank: bool = False
    ) -> Tensor:
        """A piece, which serves until its `buffer` is next used. If `blank`, any finite values will do."""
        if name in self._held:
            return self._held[name]
        out, source = self._room(shape, buffer), self._source(name)
        if not blank:
            out = out.zero_() if source is None else self._read(source, out)
        if self.resident:
            self._held[name] = out
        return out

    def put(self, name: str, values: Tensor) -> None:
        """Keep a piece."""
        if self.resident:
            self._held[name] = values.contiguous()
        else:
            self._write(name, values)

    def slice_of(self, name: str, shape: tuple[int, ...], index: int) -> Tensor:
        """A copy of one slice of a piece of shape `(…, slices, H, W)`."""
        if self.resident:
            return self.get(name, shape).select(-3, index).clone()
        out, source = self.like.new_zeros(*shape[:-3], *shape[-2:]), self._source(name)
        if source is not None:
            for component, plane in enumerate(out.view(-1, *shape[-2:])):
                self._read(source, plane, (component * shape[-3] + index) * plane.numel())
        return out

    def image_slice(self, name: str, shape: tuple[int, ...], index: int) -> Tensor:
        """A slice of a piece whose first or only component, the image, has this shape."""
        if name in self._held:
            return self._held[name].view(-1, *shape[-2:])[index]
        out, source = self.like.new_zeros(shape[-2:]), self._source(name)
        return out if source is None else self._read(source, out, index * out.numel())

    def data(self, name: str, shape: tuple[int, ...], keep: bool = True) -> Tensor:
        """A piece of the scan. Every rank can read all of these, but should `keep` only its own."""
        if name in self._held:
            return self._held[name]
        values = self._read(self.folder / DATA / name, self.like.new_empty(shape))
        if self.resident and keep:
            self._held[name] = values
        return values

    def forget(self, names: list[str]) -> None:
        """Make these pieces zero again, and free their room."""
        for name in names:
            self._held.pop(name, None)
            self._frozen.discard(name)
            if name in self._written:
                self._written.remove(name)
                self._writable(name).unlink(missing_ok=True)

    def adopt(self, names: list[str]) -> None:
        """Take these pieces from the last checkpoint."""
        self.forget(names)
        self._frozen.update(names)

    def stage(self, shapes: Mapping[str, tuple[int, ...]]) -> Path:
        """Bring these pieces safely into the next generation's folder, and return that."""
        home = self.folder / str(self.generation + 1)
        home.mkdir(exist_ok=True)
        for name, shape in shapes.items():
            if name in self._held or self._source(name) is None:
                self._write(name, self.get(name, shape))
            elif name not in self._written:
                _link(self.folder / str(self.generation) / name, home / name)
            flush(home / name)
        return home

    def publish(self, epoch: int) -> None:
        """Once every rank has staged its pieces, one of them makes that generation the checkpoint."""
        state = {"version": _STATE_VERSION, "generation": self.generation + 1, "epoch": epoch}
        write_json(self.folder / _STATE, state)
        remove(self.folder / str(self.generation))

    def freeze(self, names: list[str]) -> None:
        """Once it is published, leave the staged pieces alone."""
        self.generation += 1
        self._frozen = set(names)
        self._written -= self._frozen


def _link(source: Path, target: Path) -> None:
    target.unlink(missing_ok=True)
    try:
        os.link(source, target)
    except OSError:  # a disk with no links
        shutil.copy(source, target)
