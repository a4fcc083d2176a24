"""Checkpoints of versions 1 and 2.

Version 1 knew no automatic corrections, identified its problem only by probes, and meant another rule by
"importance". Both chose the automatic weight by rules that have changed since.
"""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

Header = Mapping[str, Any]
_BY_NORM = "ByNorm()"
# The most by which today's automatic weight differs from that of version 2; beyond, a setting has changed.
_WEIGHT_DRIFT = 1.5


def began_uncorrected(header: Header) -> bool:
    """Whether the run began with no automatic corrections, and so must go on without them."""
    return header["version"] == 1


def means_by_norm(header: Header) -> bool:
    """Whether "importance" sampling must be read as "by-norm" for this run."""
    return header["version"] == 1 or header["settings"].get("sampling") == _BY_NORM


def is_identified_by_probes(header: Header) -> bool:
    """Whether `same_probes` tells if it is of the same run. Its lower bound is then not to be trusted."""
    return header["version"] == 1


def is_identified_by_its_folder(header: Header) -> bool:
    """Whether it was migrated from a slab folder of version 1, whose plan was compared already."""
    return header["digest"] is None


def same_probes(
    header: Header,
    stored: np.ndarray,
    shapes_seed_and_type: Sequence[object],
    least_probability: float,
    probe: Callable[[], list[float]],
) -> bool:
    """The identity of version 1: a digest of the shapes, two numbers of the method, and what `probe` gives."""
    digest = hashlib.sha256(json.dumps(shapes_seed_and_type).encode()).hexdigest()
    if digest != header["digest"] or len(stored) < 2:
        return False
    # The second number was the step. It rests on norms that are now bounded differently, as does
    # sampling by them.
    probes, rest = np.array(probe()), stored[2:]
    return (
        abs(least_probability / stored[0] - 1) < 0.02
        and probes.shape == rest.shape
        and bool(np.allclose(probes, rest, 1e-4, 0, equal_nan=True))
    )


def kept_choices(
    header: Header, arrays: Mapping[str, Any], today: Mapping[str, Any]
) -> dict[str, Any]:
    """The automatic choices that the run began with, where a model settled `today` would make others.

    A run that kept some stores them as "kept", with the weight that they stand "in_place_of", so that its later
    checkpoints keep them too, as long as the settings are the same.
    """
    if header["version"] == 1:
        weight = _weight_of_version_1(arrays) if today["prior"] == "tv" else None
        return {} if weight is None else {"weight": weight}
    settings = header["settings"]
    if "kept_tv" in settings:
        return {"weight": settings["kept_tv"]}
    if header["version"] == 2 and "model" in settings:
        return earlier_choices(settings["model"], today)
    return settings.get("kept", {}) if settings.get("in_place_of") == today["weight"] else {}


def kept_by_slab_plan(plan: Mapping[str, Any], today: Mapping[str, Any]) -> dict[str, Any]:
    """The same for the `plan.json` of a volume in slabs."""
    return earlier_choices(plan["model"], today) if plan.get("version") == 1 else {}


def earlier_choices(stored: Mapping[str, Any], today: Mapping[str, Any]) -> dict[str, Any]:
    """The weight and the deviation of a model that the second release settled, if today's rules
    come near to them.
    """
    old, new = (np.asarray(model["weight"], float) for model in (stored, today))
    near = old.shape == new.shape and np.all(
        (old <= _WEIGHT_DRIFT * new) & (new <= _WEIGHT_DRIFT * old)
    )
    return {name: stored[name] for name in ("weight", "deviation")} if near else {}


def _weight_of_version_1(arrays: Mapping[str, Any]) -> Any:
    """A probe holds the sum of the items' weights, and their longest duals show how it is shared."""
    blocks = sum(name.startswith("y/") for name in arrays)
    x, dual, probes = arrays["x"], arrays.get(f"y/{blocks - 1}"), arrays["probes"]
    if dual is None or dual.ndim != x.ndim + 1 or len(probes) < 2 * blocks + 2:
        return None
    ndim = 2 if dual.shape[-3] == 2 and dual.shape[:-3] == x.shape[:-2] else 3
    total = probes[-2 * blocks - 2]
    longest = np.linalg.norm(dual, axis=-1 - ndim).max(tuple(range(-ndim, 0)))
    if not longest.ndim or abs(longest.sum() / total - 1) > 1e-4:
        return float(f"{total:.6g}")
    return (longest * total / longest.sum()).tolist()
