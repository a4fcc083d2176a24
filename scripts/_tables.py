"""Markdown tables for the benchmarks and the experiments."""

import math


def cell(value):
    if isinstance(value, float):
        return (
            "not reached"
            if math.isinf(value)
            else f"{value:,.0f}"
            if 1e3 <= abs(value) < 1e7
            else f"{value:.3g}"
        )
    return str(value).replace("|", r"\|")


def markdown(rows):
    """A table of dictionaries that share their keys."""
    lines = [
        list(rows[0]),
        ["---"] * len(rows[0]),
        *([cell(value) for value in row.values()] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
