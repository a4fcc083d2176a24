"""Which of a sweep's settings is fastest, and which cannot be told apart."""

import itertools
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Row = dict[str, Any]
# Timings vary by about this share even where the seeds agree.
_TIMING_NOISE = 0.05


def worst(values: Any) -> float:
    """A reading of the worst batch item. One that was skipped is NaN."""
    return float(np.max(np.array(values, float)))


def summary(runs: Sequence[Mapping[str, Any]], target: float) -> Row:
    """Medians over the seeds, and the range of the epochs and seconds to come within `target`."""
    row, ranges = Row(), Row()
    for name, clock in (("epochs", "epoch"), ("seconds", "seconds")):
        arrivals = [
            next(
                (t for t, far in zip(run[clock], run["distance"], strict=True) if far <= target),
                math.inf,
            )
            for run in runs
        ]
        row[f"{name}_to_target"] = statistics.median(arrivals)
        ranges |= {f"{name}_min": min(arrivals), f"{name}_max": max(arrivals)}
    for name in ("distance", "gap"):
        row[f"final_{name}"] = statistics.median(
            math.inf if math.isnan(run[name][-1]) else run[name][-1] for run in runs
        )
    return row | ranges


def ranked(rows: Sequence[Row]) -> list[Row]:
    """For each weight, by the median seconds. `tied_with` lists the ranks whose ranges overlap a row's."""
    ordered = sorted(
        rows, key=lambda row: (row["tv"] or 0, row["seconds_to_target"], row["final_distance"])
    )
    ranking = []
    for _, group in itertools.groupby(ordered, lambda row: row["tv"]):
        same = [{"rank": rank} | row for rank, row in enumerate(group, 1)]
        for row in same:
            tied = [
                str(other["rank"]) for other in same if other is not row and _overlap(row, other)
            ]
            ranking.append(row | {"tied_with": " ".join(tied)})
    return ranking


def _overlap(one: Row, other: Row) -> bool:
    slower = max(one["seconds_min"], other["seconds_min"])
    return slower < math.inf and slower <= (1 + _TIMING_NOISE) * min(
        one["seconds_max"], other["seconds_max"]
    )
