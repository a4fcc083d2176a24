"""Time to solution, and what the defaults and the certificate cost."""

import functools
import itertools
import math
import time

import numpy as np
import peer
from common import NoGap, problems

import torchspdhg as tsp
from torchspdhg.monitors import Distance, Gap, Objective
from torchspdhg.report import new_figure, save_figure

TARGET = 0.01


class TimedGap(Gap):
    seconds = 0.0

    def _timed(self, method, solver):
        began, value = time.perf_counter(), method(solver)
        self.seconds += time.perf_counter() - began
        return value

    def after_epoch(self, solver):
        return self._timed(super().after_epoch, solver)

    def measure(self, solver):
        return self._timed(super().measure, solver)


def approach(solve, reference, epochs, seconds=math.inf, **options):
    """Rows of (epoch, seconds, distance), until the target is met or a limit is."""
    history = solve(
        epochs=epochs,
        monitors=[Distance(reference, TARGET), NoGap()],
        callback=lambda s: bool(s.history["seconds"][-1] > seconds),
        **options,
    ).history
    return np.stack([history[name] for name in ("epoch", "seconds", "distance")], 1)


def needed(rows, column):
    return float(rows[-1, column]) if rows[-1, 2] <= TARGET else math.inf


def best_on_grid(solve, reference, rule, balances, epochs, **options):
    """The balance that arrives first, or else comes nearest."""
    found = []
    for balance in balances:
        rows = approach(solve, reference, epochs, steps=f"{rule}:{balance}", **options)
        found.append((needed(rows, 0), rows[-1, 2], balance))
        epochs = int(min(epochs, found[-1][0]))
    return min(found)


def against(rows, seconds):
    bound = "> " if rows[-1, 2] > TARGET else ""
    ratio = rows[-1, 1] / seconds
    return f"{bound}{rows[-1, 1]:.3g} s ({bound}{ratio:.{int(ratio < 10)}f}×)"


def run(given):
    cases = list(itertools.islice(problems(48 if given.quick else 512), 1 if given.quick else None))
    figure, panels = new_figure(2, math.ceil(len(cases) / 2), 3.8, 3.0, sharex=True, sharey=True)
    races, defaults = [], []
    for number, (panel, (name, scan, shape, tv)) in enumerate(
        zip(panels.T.flat, cases, strict=False)
    ):
        solve = functools.partial(
            tsp.reconstruct, scan, image_shape=shape, tv=tv, device=given.device
        )
        solve(epochs=1, tol=0)
        best = solve(tol=1e-5, epochs=40 if given.quick else 320, seed=99)
        reference = best.image
        limit = given.peer_seconds if number == 0 else given.peer_seconds / 25
        curves = {
            "ours": min(
                (approach(solve, reference, 100) for _ in range(2)), key=lambda rows: rows[-1, 1]
            )
        }
        curves["our PDHG"] = approach(
            solve, reference, 2000, max(limit / 20, min(limit, 6)), subsets=1
        )
        # The peer runs our "paper" rule with balanced sampling, so its balance is tuned on our kernels.
        as_peer = {"sampling": "balanced", "subsets": peer.SUBSETS, "start": None}
        *_, balance = best_on_grid(
            solve, reference, "paper", (10, 30, 3), 8 if number or given.quick else 60, **as_peer
        )
        for label, value in (("peer, best balance", balance), ("peer, textbook steps", 1)):
            curves[label] = peer.solve(
                scan, shape, tv, value, reference.numpy(), TARGET, limit, given.device != "cpu"
            )
        seconds = curves["ours"][-1, 1]
        pace = [
            np.median(np.diff(curves[label][:, 1])) for label in ("peer, textbook steps", "ours")
        ]
        races.append(
            {"problem": name, "tv": tv, "ours": f"{seconds:.3g} s"}
            | {label: against(rows, seconds) for label, rows in list(curves.items())[1:]}
            | {"peer's balance": balance, "an epoch, peer / ours": f"{pace[0] / pace[1]:.0f}×"}
        )
        for label, rows in curves.items():
            panel.loglog(rows[:, 1], rows[:, 2], ".-", markersize=3, label=label)
        panel.axhline(TARGET, color="0.4", linestyle=":")
        panel.set(title=name, xlabel="seconds")
        panel.tick_params(which="minor", labelbottom=False)
        epochs = needed(curves["ours"], 0)
        fewest = best_on_grid(
            solve, reference, "auto", (0.3, 0.6, 0.15, 1.2), int(min(epochs, 100))
        )[0]
        stopped = solve(monitors=[gap := TimedGap(1e-3)])
        history = solve(epochs=min(stopped.epochs, 60), monitors=[Objective()], tol=0).history
        good = history["epoch"][history["objective"] * (1 - 1e-3) < float(best.objective)]
        defaults.append(
            {
                "problem": name,
                "epochs to 1 %": epochs,
                "best fixed balance": fewest if fewest < math.inf else f"> {epochs:g}",
                "excess below 1e-3 at": float(min(good, default=math.inf)),
                "tol=1e-3 stops at": stopped.epochs,
                "stop over excess": stopped.epochs / float(min(good, default=math.inf)),
                "monitoring": f"{gap.seconds / stopped.seconds:.0%}",
                "reference's gap": float(best.gap),
            }
        )
        print(races[-1], defaults[-1], flush=True)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    for panel in panels[:, 0]:
        panel.set_ylabel("distance to the minimiser")
    save_figure(figure, given.output / "time-to-solution.png", dpi=90)
    return {"Time to within 1 % of the minimiser": races, "Epochs with the defaults": defaults}
