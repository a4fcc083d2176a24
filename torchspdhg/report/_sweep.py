"""The figure of a sweep."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchspdhg.drawing import COLOURS, literal, new_figure

Runs = Sequence[Mapping[str, Any]]
Groups = Mapping[tuple[str, ...], Runs]
_NAMES = {
    "distance": "distance to the minimiser",
    "gap": "certified gap",
    "epoch": "epochs",
    "seconds": "seconds",
}
_PLOTS = (("distance", "epoch"), ("distance", "seconds"), ("gap", "epoch"), ("gap", "seconds"))
_MOST_CURVES, _MOST_COLUMNS, _MOST_FACETS = len(COLOURS) - 1, 4, 16


def sweep_figure(groups: Groups, baselines: Groups) -> Figure:
    """Distance and gap against epochs and seconds: the median over seeds, within their range.

    A group's key is its labels. If colours cannot tell all apart, they show one label, and the others
    get panels. A baseline is drawn wherever its labels apply.
    """
    facets = _facets(groups)
    shown = dict(itertools.islice(facets.items(), _MOST_FACETS))
    if len(shown) == 1:
        figure, panels = new_figure(2, 2, 4.0, 3.1, sharex="col", sharey="row")
        places = [list(panels.flat)]
    else:
        columns = min(len(shown), _MOST_COLUMNS)
        figure, panels = new_figure(3 * math.ceil(len(shown) / columns), columns, 3.4, 2.5)
        places = [
            list(panels[3 * (n // columns) :][:3, n % columns])
            for n in range(len(panels.flat) // 3)
        ]
        for panel in itertools.chain(*places[len(shown) :]):
            panel.set_axis_off()
    names = list(dict.fromkeys(name for curves in shown.values() for name in curves))
    handles = {}
    for (title, curves), own in zip(shown.items(), places, strict=False):
        own[0].set_title(literal(", ".join(title)), fontsize=10)
        present = {label for key in curves.values() for label in key}
        lines = [
            (n, groups[key], COLOURS[names.index(n) % _MOST_CURVES]) for n, key in curves.items()
        ]
        lines += [("PDHG", runs, "black") for key, runs in baselines.items() if present >= set(key)]
        for panel, first, (reading, clock) in zip(own, places[0], _PLOTS, strict=False):
            for name, runs, colour in lines:
                handles[name] = _draw(panel, runs, reading, clock, colour)
            panel.set(yscale="log", xlabel=_NAMES[clock], ylabel=_NAMES[reading])
            if panel is not first:
                panel.sharex(first)
                panel.sharey(first)
                panel.autoscale()
    more = f"the first {len(shown)} of {len(facets)} panels" if len(facets) > len(shown) else None
    labels = [literal(name) for name in handles]
    figure.legend(
        handles.values(),
        labels,
        loc="outside upper center",
        ncols=3 if max(map(len, labels)) < 24 else 2,
        frameon=False,
        title=more,
    )
    return figure


def _facets(groups: Groups) -> dict[tuple[str, ...], dict[str, tuple[str, ...]]]:
    """Each panel's title, with the key of each of its curves by name."""
    if len(groups) <= _MOST_CURVES:
        return {(): {", ".join(key): key for key in groups}}
    labels = [list(dict.fromkeys(axis)) for axis in zip(*groups, strict=True)]
    axis = max(range(len(labels)), key=lambda n: len(labels[n]))
    facets: dict[tuple[str, ...], dict[str, tuple[str, ...]]] = {}
    for key in groups:
        page = labels[axis].index(key[axis]) // _MOST_CURVES
        part = (f"part {page + 1}",) if len(labels[axis]) > _MOST_CURVES else ()
        facets.setdefault((*key[:axis], *key[axis + 1 :], *part), {})[key[axis]] = key
    return facets


def _draw(panel: Any, runs: Runs, reading: str, clock: str, colour: str) -> Any:
    length = min(len(run["epoch"]) for run in runs)
    values, times = (
        np.array([run[name][:length] for run in runs], float) for name in (reading, clock)
    )
    seen = np.isfinite(values).all(0)
    values, times = values[:, seen], np.median(times[:, seen], 0)
    panel.fill_between(times, values.min(0), values.max(0), color=colour, alpha=0.15, linewidth=0)
    return panel.plot(times, np.median(values, 0), color=colour, linewidth=1.4)[0]
