"""One rank's run: epochs, proofs and checkpoints."""

import contextlib
import json
import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchspdhg.base.files import remove, write_json
from torchspdhg.ct.pieces._objective import forecast, primal_side
from torchspdhg.ct.pieces._plan import Plan
from torchspdhg.ct.pieces._proof import Proof
from torchspdhg.ct.pieces._shelf import Shelf
from torchspdhg.ct.pieces._start import begin
from torchspdhg.ct.pieces._steps import Steps
from torchspdhg.ct.pieces._team import Ranks, Team
from torchspdhg.ct.pieces._volume import Volume
from torchspdhg.errors import InputError, TorchspdhgError
from torchspdhg.kernels.devices import choose_device
from torchspdhg.monitors import polishing

CHECKPOINT_SECONDS = 60.0
# A forecast may be too gloomy for ever, so a proof is tried this often regardless.
_BLIND_EPOCHS = 64


class Progress(NamedTuple):
    """What a callback sees of a volume in slabs."""

    epoch: int
    epochs_left: float | None
    history: dict[str, np.ndarray]


class Order(NamedTuple):
    """What one sitting is to do. It may differ from the one before."""

    epochs: int
    tol: float
    backend: str
    resident: bool
    ranks: int = 1
    on_gpus: bool = False


@dataclass
class Record:
    """All of a checkpoint but its arrays. A `history` row is (epoch, seconds, objective, gap)."""

    generation: int = 0
    epoch: int = 0
    seconds: float = 0.0
    balance: float | None = None
    watched: bool = False
    bound: float = 0.0  # no term is ever negative
    forecasts: list[list[float]] = field(default_factory=list)
    next_forecast: int = 1
    shortfall: float = 1.0
    history: list[list[float]] = field(default_factory=list)
    ended: str | None = None
    backend: str = "torch"
    exchanged: int = 0  # bytes, by rank 0 in the last sitting

    @classmethod
    def read(cls, folder: Path) -> "Record":
        """The last checkpoint, or that of a run which has not begun."""
        path = folder / "state.json"
        return cls(**json.loads(path.read_bytes())) if path.exists() else cls()

    def columns(self) -> dict[str, np.ndarray]:
        """The history as a `Result` has it."""
        epoch, *others = np.reshape(self.history, (-1, 4)).T
        return {"epoch": epoch.astype(int)} | dict(
            zip(("seconds", "objective", "gap"), others, strict=True)
        )


class Run:
    """Every rank takes the same decisions, since each rests on sums over them all."""

    def __init__(self, folder: Path, order: Order, team: Team, device: torch.device) -> None:
        self._folder, self._order, self._team = folder, order, team
        self._record, self._saved = Record.read(folder), time.monotonic()
        self._began = time.perf_counter() - self._record.seconds
        plan = Plan.read(folder)
        like = torch.empty(0, dtype=getattr(torch, plan.dtype), device=device)
        self._shelf = Shelf(folder, like, order.resident, self._record.generation)
        self._volume = Volume(plan, self._shelf, team, like, order.backend)
        if self._volume.backend == "torch":
            raise InputError(
                f"a volume in slabs needs the compiled kernels, which {device} cannot run"
            )

    @torch.no_grad()
    def solve(self, stops: Callable[[Progress], bool]) -> None:
        """Leave the outcome in the last checkpoint."""
        record, order, steps = self._record, self._order, Steps(self._volume)
        record.ended, record.backend = None, self._volume.backend
        if record.balance is None:
            self._begin(steps)
        else:
            steps.balance, steps.watched = steps.natural.new_tensor(record.balance), record.watched
        while record.ended is None:
            if record.epoch < order.epochs:
                steps.advance(record.epoch)
                record.epoch += 1
            if not (healthy := self._foresee(steps)):
                break
            last = record.epoch >= order.epochs
            proving = last or (
                order.tol > 0 and (self._left() == 0 or record.epoch % _BLIND_EPOCHS == 0)
            )
            overdue = time.monotonic() - self._saved >= CHECKPOINT_SECONDS
            # On disk this also frees the room that the proof takes.
            if self._team.largest(overdue or (proving and not order.resident))[0]:
                self._save(steps)
            if proving and self._prove(steps, last) <= order.tol and order.tol:
                record.ended = "converged"
            asked = self._team.rank == 0 and stops(
                Progress(record.epoch, self._left(), record.columns())
            )
            if self._team.largest(asked)[0] or last:
                record.ended = record.ended or ("epochs" if last else "callback")
        if healthy:
            self._save(steps)
        elif self._team.rank == 0:  # the last checkpoint is the last good image
            write_json(
                self._folder / "state.json",
                asdict(Record.read(self._folder)) | {"ended": "diverged"},
            )

    def _begin(self, steps: Steps) -> None:
        """Put every array, so that the first checkpoint is whole."""
        volume = self._volume
        begin(volume)
        roles = ["x", "z", "ahead", *["field"] * bool(steps.norm)]
        for _, arrays in volume.through(roles, roles):
            arrays["x"].clamp_(steps.box.lower, steps.box.upper)
        volume.refresh_halos("x")
        steps.put_zero_duals()
        self._save(steps)

    def _foresee(self, steps: Steps) -> bool:
        """Make a forecast if one is due. Returns whether the iterates are finite."""
        record = self._record
        if record.epoch < min(record.next_forecast, self._order.epochs):
            return True
        if math.isnan(found := forecast(steps, record.epoch % len(steps.problem.data))):
            return False
        record.forecasts += [[record.epoch, found]] * (record.epoch > 0)
        left = self._left()
        record.next_forecast = record.epoch + max(
            1, int(min(record.epoch if left is None else left, record.epoch) / 2)
        )
        return True

    def _left(self) -> float | None:
        record = self._record
        if not (record.forecasts and self._order.tol):
            return None
        goal = polishing.GOAL * self._order.tol / record.shortfall
        since = record.epoch - record.forecasts[-1][0]
        left = max(polishing.epochs_to(goal, np.array(record.forecasts)) - since, float(since > 0))
        return min(left, self._order.epochs - record.epoch)

    def _prove(self, steps: Steps, last: bool) -> float:
        record, primal, tol = self._record, primal_side(steps), self._order.tol
        foreseen = record.forecasts[-1][1] if record.forecasts else 1.0
        if record.epoch and math.isfinite(primal.objective):
            proof = Proof(steps, primal, max(tol, foreseen * last) * primal.objective)
            hopeful = not last or foreseen <= tol
            record.bound = max(
                record.bound, proof.bound((tol * primal.objective - primal.error) * hopeful)
            )
            reached = proof.spent / (primal.objective or 1.0)
            record.shortfall = min(max(reached * polishing.GOAL / max(foreseen, 1e-30), 1.0), 1e3)
            record.next_forecast = math.ceil(polishing.PATIENCE * record.epoch)
        excess = primal.objective + primal.error - record.bound
        least = primal.objective - primal.error
        # A bound above the objective would show an error, and is no proof.
        gap = 0.0 if excess == 0 else math.inf
        if excess > 0 and 0 < least < math.inf:
            gap = excess / least
        record.history.append(
            [record.epoch, time.perf_counter() - self._began, primal.objective, gap]
        )
        return gap

    def _save(self, steps: Steps) -> None:
        record, shelf = self._record, self._shelf
        shelf.freeze()
        self._team.largest(0)
        record.generation, record.seconds = shelf.generation, time.perf_counter() - self._began
        record.balance = float(steps.balance)
        record.watched = steps.watched
        record.exchanged = self._team.traffic
        if self._team.rank == 0:
            shelf.inherit()
            write_json(self._folder / "state.json", asdict(record))
            remove(self._folder / str(shelf.generation - 1))
        self._team.largest(0)
        self._saved = time.monotonic()


def join(folder: Path, rank: int, device: Any) -> None:
    """Be one of the ranks that the folder's run is waiting for."""
    try:
        order = Order(**json.loads((folder / "order.json").read_bytes()))
    except OSError:
        raise InputError(f"no run is waiting for ranks in {folder}") from None
    if rank >= order.ranks:
        raise InputError(f"the run in {folder} has ranks 0 to {order.ranks - 1}, not {rank}")
    if (chosen := choose_device(device)).type == "cuda":
        torch.cuda.set_device(chosen.index or 0)

    def stops(progress: Progress) -> bool:
        with contextlib.suppress(TorchspdhgError):  # Windows replaces no file that is being read
            write_json(folder / "progress.json", progress[:2])
        return (folder / "stop").exists()

    Run(folder, order, Ranks(folder / "meeting", rank, order.ranks, order.on_gpus), chosen).solve(
        stops
    )
    torch.distributed.destroy_process_group()
