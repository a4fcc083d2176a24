"""Slab folders of version 1, whose `state.json` held all but the large arrays.

Their pieces have today's layout, so they are used where they lie.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchspdhg.errors import InputError

#: Entries of the folder that today's runs no longer make.
FORMER_ENTRIES = ("proof",)


def upgraded_plan(stored: Mapping[str, Any]) -> dict[str, Any]:
    """`plan.json` in today's form. An identity of `None` says that the data must be compared themselves."""
    if stored["version"] > 1:
        return dict(stored)
    kept = {name: value for name, value in stored.items() if name != "peak"}
    return kept | {"identity": None}


def checkpoint_of(folder: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]] | None:
    """The header and the small arrays of the folder's last checkpoint, if that is of version 1.

    Its lower bound is left out, since that release's could be false.
    """
    try:
        state, plan = (json.loads((folder / f"{n}.json").read_bytes()) for n in ("state", "plan"))
        if "version" in state:
            return None
        header = {"version": 2, "digest": None, "settings": {}, "pieces": _pieces(plan)}
        header |= {"epoch": state["epoch"], "seconds": state["seconds"]}
        header["steps"] = state["epoch"] * len(plan["subsets"])
        epoch, seconds, objective, gap = np.reshape(state["history"], (-1, 4)).T
        return header, {
            "probes": np.empty(0),
            "steps/balance": np.array(float(state["balance"])),
            "monitor/0-Gap/forecasts": np.reshape(state["forecasts"], (-1, 2)),
            "monitor/0-Gap/next": np.array(int(state["next_forecast"])),
            "monitor/0-Gap/shortfall": np.array(float(state["shortfall"])),
            "history/epoch": epoch.astype(int),
            "history/seconds": seconds,
            "history/objective": objective,
            "history/gap": gap,
        }
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder} is damaged ({error!r}); remove it and start again") from None


def _pieces(plan: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    model, geometry = plan["model"], plan["geometry"]
    grid = [side + 2 * m for side, m in zip(model["image_shape"], model["margins"], strict=True)]
    bins = geometry.get("detector_size") or geometry["detector_shape"][-1]
    names = {"x": "x", "z": "z", "z_ahead": "ahead"}
    pieces: dict[str, dict[str, Any]] = {
        own: {"name": n, "shape": grid} for own, n in names.items()
    }
    for number, views in enumerate(plan["subsets"]):
        shape = [len(views), plan["bands"][-1], bins]
        pieces[f"y/{number}"] = {"name": f"y-{number}", "shape": shape, "on_rays": True}
    if model["weight"]:
        pieces[f"y/{len(plan['subsets'])}"] = {"name": "field", "shape": [3, *grid]}
    return pieces
