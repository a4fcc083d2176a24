"""The figure of a sweep."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchspdhg.report._style import COLOURS, literal, new_figure

_DASHES = ("-", "--", ":", "-.")
_READINGS = {"distance": "distance to the minimiser", "gap": "certified gap"}


def sweep_figure(groups: Mapping[tuple[str, ...], Sequence[Mapping[str, Any]]]) -> Figure:
    """Distance and gap against epochs and seconds: the median over seeds, within their range.

    A group's key is its labels. The first chooses the colour, and the others the dashes.
    """
    figure, panels = new_figure(2, 2, 4.0, 3.1, sharex="col", sharey="row")
    firsts, others = (
        list(dict.fromkeys(key[:1] for key in groups)),
        list(dict.fromkeys(key[1:] for key in groups)),
    )
    for key, histories in groups.items():
        colour, dashes = (
            COLOURS[firsts.index(key[:1]) % len(COLOURS)],
            _DASHES[others.index(key[1:]) % len(_DASHES)],
        )
        length = min(len(history["epoch"]) for history in histories)
        table = {
            name: np.array([h[name][:length] for h in histories], float)
            for name in (*_READINGS, "epoch", "seconds")
        }
        for row, reading in zip(panels, _READINGS, strict=True):
            seen = np.isfinite(table[reading]).all(0)
            values = table[reading][:, seen]
            for panel, clock in zip(row, ("epoch", "seconds"), strict=True):
                times = np.median(table[clock][:, seen], 0)
                panel.plot(
                    times,
                    np.median(values, 0),
                    dashes,
                    color=colour,
                    linewidth=1.4,
                    label=literal(", ".join(key)),
                )
                panel.fill_between(
                    times, values.min(0), values.max(0), color=colour, alpha=0.15, linewidth=0
                )
    for (panel, _), label in zip(panels, _READINGS.values(), strict=True):
        panel.set(yscale="log", ylabel=label)
    panels[1, 0].set_xlabel("epochs")
    panels[1, 1].set_xlabel("seconds")
    handles, labels = panels[0, 0].get_legend_handles_labels()
    figure.legend(
        handles,
        labels,
        loc="outside upper center",
        ncols=3 if max(map(len, labels)) < 30 else 2,
        frameon=False,
        fontsize=9,
    )
    return figure
